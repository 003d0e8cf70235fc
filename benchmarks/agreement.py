"""Seeded sweeps that hold bbbx against optima known by enumeration or algebra.

    python benchmarks/agreement.py --jobs 2              # every sweep, at its full count
    python benchmarks/agreement.py hard --jobs 2         # 20,000 badly scaled or jumpy problems
    python benchmarks/agreement.py small-units --jobs 2  # 20,000 down to 1e-12, or with no bound
    python benchmarks/agreement.py long --jobs 2         # 7,500 with a long search's techniques
    python benchmarks/agreement.py planted --jobs 2      # 5,000 with planted global optima
    python benchmarks/agreement.py integer --count 100

Each solve has the known optimum as its debug solution, and a step that loses it is a false claim.
Each problem ends proved, unproved, with a false claim, or in a crash. The exit status is 1 after a
false claim or a crash, or a missing proof where a sweep demands one. `--first SEED --count 1` runs
one problem again. An unbounded problem is left out of the convex ones: it has no bound to prove.
"""

import argparse
import contextlib
import contextvars
import dataclasses
import itertools
import math
import multiprocessing
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import bbbx
from bbbx.testing import (
    Case,
    CheckError,
    check_result,
    debug_solution,
    forced_cuts,
    forced_tangents,
    random_case,
)
from bbbx.testing._forcing import forced_deepening
from bbbx_grg import GRG

#: Whether a problem is proved should not depend on the machine, so the time is only a backstop.
LIMITS = {"node_limit": 2000, "time_limit": 60}
#: A worker takes this many problems at a time, and then empties JAX's caches.
BATCH = 125


@dataclasses.dataclass
class Unreliable:
    """A backend that fails, stops early or falsely claims infeasibility at some of the nodes."""

    backend: bbbx.Backend
    seed: int
    share: float = 0.2
    faults: int = 0

    def prepare(self, model: bbbx.Model) -> Callable[[bbbx.Request], bbbx.Answer]:
        solve, chance = self.backend.prepare(model), random.Random(self.seed)

        def unreliable(request: bbbx.Request) -> bbbx.Answer:
            answer = solve(request)
            if chance.random() >= self.share:
                return answer
            self.faults += 1
            start = np.clip(request.start, request.lower, request.upper)
            noise = np.array([chance.gauss(0, 1) for _ in range(model.rows)])
            return chance.choice(
                [
                    bbbx.Answer(bbbx.Outcome.FAILED),
                    bbbx.Answer(bbbx.Outcome.FAILED, start, noise),
                    bbbx.Answer(bbbx.Outcome.SOLVED, start, np.zeros(model.rows)),
                    bbbx.Answer(bbbx.Outcome.CUT_OFF, start, noise),
                    bbbx.Answer(bbbx.Outcome.INFEASIBLE),
                    bbbx.Answer(bbbx.Outcome.INFEASIBLE, start, noise),
                    dataclasses.replace(answer, outcome=bbbx.Outcome.INFEASIBLE),
                ]
            )

        return unreliable


@dataclasses.dataclass(slots=True)
class Slot:
    value: Any


def solve_after_a_change(problem: bbbx.Problem, seed: int, **options: Any) -> bbbx.Result:
    """Solve another problem first, and turn it into this one without telling bbbx."""
    slot, space, context = Slot(-1.0), argparse.Namespace(), contextvars.ContextVar[float]("sign")
    space.sign = -1.0
    signs = [lambda: slot.value, lambda: space.sign, lambda: context.get(-1.0), lambda: 1.0]
    sign, box = signs[seed % 4], problem.variables
    corner = bbbx.Variable(box.lower, box.lower, integer=box.integer)

    def of_x(function: Any) -> Any:
        return function and (lambda v: function(v["x"]))

    changing = bbbx.Problem(
        lambda v: sign() * problem.objective(v["x"]),
        {"x": corner if sign is signs[-1] else box},
        inequalities=of_x(problem.inequalities),
        equalities=of_x(problem.equalities),
        maximize=problem.maximize,
    )
    bbbx.solve(changing, **options | {"node_limit": 1})
    slot.value = space.sign = 1.0
    changing.variables["x"] = box
    token = context.set(1.0)
    try:
        return bbbx.solve(changing, **options)
    finally:
        context.reset(token)


def solve(problem: bbbx.Problem, seed: int, **options: Any) -> bbbx.Result:
    return bbbx.solve(problem, **options)


def solve_with_cuts(problem: bbbx.Problem, seed: int, **options: Any) -> bbbx.Result:
    with forced_cuts():
        return bbbx.solve(problem, **options)


def solve_as_if_long(problem: bbbx.Problem, seed: int, **options: Any) -> bbbx.Result:
    """With tangents and conflicts: alone, with cuts, or under a rising ceiling."""
    more = (contextlib.nullcontext, forced_cuts, forced_deepening)[seed % 3]
    with forced_tangents(), more():
        return bbbx.solve(problem, **options)


class Sweep(NamedTuple):
    kinds: tuple[str, ...]  # taken in turn
    max_variables: int
    count: int
    options: Callable[[int], dict[str, Any]] = lambda seed: {}
    #: Whether a problem that ends without a proof is a failure.
    proved: bool = True
    solve: Callable[..., bbbx.Result] = solve

    def case(self, seed: int) -> Case:
        kind = self.kinds[seed % len(self.kinds)]
        return random_case(kind, seed, max_variables=self.max_variables)


def hard(kinds: str, count: int, solve: Callable[..., bbbx.Result] = solve) -> Sweep:
    return Sweep(tuple(kinds.split()), 3, count, lambda seed: dict(LIMITS), False, solve)


def planted(prefix: str, count: int) -> Sweep:
    kinds = ("multimodal", "lagrangian", "mixed-lagrangian", "concave", "bilinear")
    limits = LIMITS | {"node_limit": 20_000}
    return Sweep(tuple(prefix + kind for kind in kinds), 4, count, lambda seed: dict(limits), False)


PLAIN = {
    "integer": Sweep((*("convex", "nonconvex") * 4, "infeasible"), 6, 2000),
    "mixed": Sweep(("mixed",), 5, 500),
    "boolean": Sweep(("boolean",), 12, 200, lambda seed: {"classic": True}),
    "unreliable": Sweep(
        ("convex", "mixed", "nonconvex", "boolean", "infeasible"),
        5,
        500,
        lambda seed: {"backend": Unreliable(GRG(), seed), "classic": seed % 2 == 1},
        proved=False,
    ),
}
HARD = {
    "scaled": hard("scaled-convex scaled-mixed scaled-mixed scaled-infeasible", 3500),
    "continuous": hard("scaled-continuous scaled-regression", 4000),
    "slab": hard("scaled-slab", 500),
    "scaled-cuts": hard("scaled-convex scaled-mixed scaled-continuous", 1500, solve_with_cuts),
    "structured": hard("flow lot-sizing disjunction semi-continuous", 1500, solve_with_cuts),
    "scaled-structured": hard(
        "scaled-flow scaled-lot-sizing scaled-disjunction scaled-semi-continuous",
        1500,
        solve_with_cuts,
    ),
    "jumps": hard("jumps", 4000),
    "infinite": hard("infinite", 3300),
    "unbounded": hard("unbounded", 200),
}
#: Rows and objectives down to 1e-12, and integers without bounds.
TINY = {
    "tiny": hard("tiny-convex tiny-mixed tiny-mixed tiny-infeasible", 6000),
    "tiny-continuous": hard("tiny-continuous tiny-regression", 4500),
    "tiny-slab": hard("tiny-slab", 1000),
    "tiny-structured": hard(
        "tiny-flow tiny-lot-sizing tiny-disjunction tiny-semi-continuous", 4500
    ),
    "tiny-planted": hard(
        "tiny-multimodal tiny-lagrangian tiny-mixed-lagrangian tiny-concave tiny-bilinear", 2000
    ),
    "endless": hard("endless", 2000),
}
#: The numbers of kinds are no multiples of 3, so that each kind meets each technique.
LONG = {
    "long-plain": Sweep(
        ("convex", "mixed", "mixed", "infeasible"),
        6,
        1500,
        lambda seed: dict(LIMITS),
        True,
        solve_as_if_long,
    ),
    "long-scaled": hard(
        "scaled-convex scaled-mixed scaled-infeasible scaled-slab infinite", 3000, solve_as_if_long
    ),
    "long-structured": hard("flow lot-sizing disjunction semi-continuous", 1500, solve_as_if_long),
    "long-scaled-structured": hard(
        "scaled-flow scaled-lot-sizing scaled-disjunction scaled-semi-continuous",
        1500,
        solve_as_if_long,
    ),
}
PLANTED = {
    "planted-plain": planted("", 2500),
    "planted-scaled": planted("scaled-", 2500),
}
SWEEPS = PLAIN | HARD | TINY | LONG | PLANTED | {"stale": hard("convex", 200, solve_after_a_change)}
GROUPS = {
    "plain": list(PLAIN),
    "hard": list(HARD),
    "small-units": list(TINY),
    "long": list(LONG),
    "planted": list(PLANTED),
}


def check(sweep: Sweep, seed: int, **options: Any) -> bbbx.Result:
    """Solve one problem of a sweep, and raise `CheckError` if the result is not right."""
    return _check(sweep, seed, sweep.case(seed), sweep.proved, options)


def _check(
    sweep: Sweep, seed: int, case: Case, proved: bool, options: dict[str, Any]
) -> bbbx.Result:
    # The sweep of stale data solves another problem first.
    is_watched = sweep.solve is not solve_after_a_change
    with debug_solution(case) if is_watched else contextlib.nullcontext():
        result = sweep.solve(case.problem, seed, **sweep.options(seed) | options)
    check_result(case, result, proved=proved)
    return result


class Verdict(NamedTuple):
    seed: int
    outcome: str  # "proved", "unproved", "false" or "crash"
    convex: bool
    detail: str


def judge(name: str, seed: int, options: dict[str, Any]) -> Verdict:
    sweep = SWEEPS[name]
    case = sweep.case(seed)
    convex = case.convex and not math.isinf(case.optimum or 0.0)
    try:
        result = _check(sweep, seed, case, False, options)
    except CheckError as failure:
        return Verdict(seed, "false", convex, str(failure))
    except Exception as failure:
        return Verdict(seed, "crash", convex, f"{failure!r} on {case!r}")
    if result.status in ("feasible", "unknown"):
        return Verdict(seed, "unproved", convex, f"{result.message} on {case!r}")
    return Verdict(seed, "proved", convex, "")


def judge_batch(name: str, seeds: range, options: dict[str, Any]) -> list[Verdict]:
    verdicts = [judge(name, seed, options) for seed in seeds]
    jax.clear_caches()
    return verdicts


def run(
    name: str, seeds: range, options: dict[str, Any], mapper: Callable[..., Iterator[Any]]
) -> Iterator[Verdict]:
    batches = [seeds[first : first + BATCH] for first in range(0, len(seeds), BATCH)]
    for verdicts in mapper(judge_batch, itertools.repeat(name), batches, itertools.repeat(options)):
        yield from verdicts


def summary(name: str, verdicts: list[Verdict], seconds: float) -> str:
    def share(some: list[Verdict]) -> str:
        proved = sum(verdict.outcome == "proved" for verdict in some)
        return f"{proved} of {len(some)}" + (f" ({proved / len(some):.1%})" if some else "")

    counts = Counter(verdict.outcome for verdict in verdicts)
    return (
        f"{name}: {counts['false']} false claims, {counts['crash']} crashes; "
        f"proved {share(verdicts)}, of the convex {share([v for v in verdicts if v.convex])}; "
        f"{seconds:.0f} s"
    )


def arguments() -> argparse.Namespace:
    known = ", ".join([*SWEEPS, *GROUPS])
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sweeps", nargs="*", metavar="SWEEP", help=f"of {known}")
    parser.add_argument("--count", type=int, help="problems in each sweep")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", help="a backend other than the default")
    parser.add_argument("--jobs", type=int, default=1, help="processes (default 1)")
    parser.add_argument("--unproved", action="store_true", help="print unproved problems too")
    given = parser.parse_args()
    names = [name for word in given.sweeps for name in GROUPS.get(word, [word])]
    given.sweeps = list(dict.fromkeys(names or SWEEPS))
    if unknown := set(given.sweeps) - set(SWEEPS):
        parser.error(f"unknown sweep {unknown.pop()!r}. Known: {known}")
    if given.jobs < 1 or (given.count is not None and given.count < 1):
        parser.error("--count and --jobs must be at least 1")
    return given


def main() -> int:
    given, failed, began = arguments(), False, time.monotonic()
    everything: list[Verdict] = []
    with contextlib.ExitStack() as stack:
        mapper: Callable[..., Iterator[Any]] = map
        if given.jobs > 1:
            pool = ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn"))
            mapper = stack.enter_context(pool).map
        for name in given.sweeps:
            sweep, started, verdicts = SWEEPS[name], time.monotonic(), []
            seeds = range(given.first, given.first + (given.count or sweep.count))
            options = {"backend": given.backend} if given.backend and name != "unreliable" else {}
            for verdict in run(name, seeds, options, mapper):
                verdicts.append(verdict)
                is_unproved = verdict.outcome == "unproved"
                fails = verdict.outcome in ("false", "crash") or (is_unproved and sweep.proved)
                failed |= fails
                if fails or (is_unproved and given.unproved):
                    print(f"{name} seed {verdict.seed}: {verdict.outcome}: {verdict.detail}")
            print(summary(name, verdicts, time.monotonic() - started), flush=True)
            everything += verdicts
    print(summary("in all", everything, time.monotonic() - began))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
