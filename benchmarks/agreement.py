"""Seeded sweeps that hold bbbx against enumeration.

    python benchmarks/agreement.py                       # every sweep, at its full count
    python benchmarks/agreement.py integer --count 100

The exit status is 1 if any problem disagrees. `--first SEED --count 1` runs that one again.
"""

import argparse
import collections
import dataclasses
import random
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import bbbx
from bbbx.testing import Case, check_result, random_case
from bbbx_grg import GRG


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


class Sweep(NamedTuple):
    kinds: tuple[str, ...]  # taken in turn
    max_variables: int
    count: int
    options: Callable[[int], dict[str, Any]] = lambda seed: {}
    proved: bool = True

    def case(self, seed: int) -> Case:
        kind = self.kinds[seed % len(self.kinds)]
        return random_case(kind, seed, max_variables=self.max_variables)


SWEEPS = {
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


def check(sweep: Sweep, seed: int, **options: Any) -> bbbx.Result:
    """Solve one problem of a sweep, and raise `CheckError` if the result is not right."""
    case = sweep.case(seed)
    result = bbbx.solve(case.problem, **sweep.options(seed) | options)
    check_result(case, result, proved=sweep.proved)
    return result


def run(name: str, seeds: range, **options: Any) -> int:
    """Print each disagreement and a summary. Return how many there were."""
    started, outcomes = time.monotonic(), collections.Counter[str]()
    for seed in seeds:
        try:
            outcomes[check(SWEEPS[name], seed, **options).status] += 1
        except Exception as failure:
            outcomes["DISAGREE"] += 1
            print(f"{name} seed {seed}: {type(failure).__name__}: {failure}", flush=True)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
    print(f"{name}: {len(seeds)} problems in {time.monotonic() - started:.0f} s: {counts}")
    return outcomes["DISAGREE"]


def main() -> int:
    parser = argparse.ArgumentParser(description="Hold bbbx against enumeration.")
    parser.add_argument("sweeps", nargs="*", metavar="SWEEP", help=f"of {', '.join(SWEEPS)}")
    parser.add_argument("--count", type=int, help="problems in each sweep")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", help="a backend other than the default")
    given = parser.parse_args()
    if unknown := set(given.sweeps) - set(SWEEPS):
        parser.error(f"unknown sweep {unknown.pop()!r}. Known: {', '.join(SWEEPS)}")
    if given.count is not None and given.count < 1:
        parser.error("--count must be at least 1")
    disagreements = 0
    for name in given.sweeps or SWEEPS:
        seeds = range(given.first, given.first + (given.count or SWEEPS[name].count))
        options = {"backend": given.backend} if given.backend and SWEEPS[name].proved else {}
        disagreements += run(name, seeds, **options)
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
