"""Hold a result, a criterion, a ranker or a splitter against known optima."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

import bbbx
from bbbx.base._errors import BBBXError, InputError, PluginError
from bbbx.base._tolerances import FEASIBILITY, RELATIVE_FEASIBILITY
from bbbx.plugins._registry import Kind, Plugin, resolve
from bbbx.result._result import Result
from bbbx.result._values import Status
from bbbx.testing._case import Case
from bbbx.testing._kinds import PLAIN, random_case
from bbbx.testing._oracle import Flat, missed_by, terms_at
from bbbx.tracing.lowering._float64 import float64

#: Values agree within this, relative to the optimum or to the case's unit. A point may gain a
#: little by using the feasibility tolerance, and the default gap is smaller.
_AGREEMENT = 1e-5
#: A poor splitter may never finish, so each of its searches ends after this many nodes.
_SPLITTER_NODES = 1000


class CheckError(BBBXError, AssertionError):
    """A check of `bbbx.testing` failed. The message says on which problem, and how."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise CheckError(message)


def check_result(
    case: Case, result: Result, *, proved: bool = True, abs_gap: float | None = None
) -> None:
    """Raise `CheckError` if the result claims anything false about the case.

    With `proved`, it must also be `optimal`, `infeasible` or `unbounded`. `abs_gap` is the one
    that the solve was given.
    """
    on = f"on {case!r}"
    missed = 0.0 if result.x is None else _check_point(case, result, on)
    may_gain = case.soft_rows and missed > 0
    if case.optimum is None:
        require(result.x is None or may_gain, f"the result has a point {on}")
        truth = Status.INFEASIBLE if result.x is None else Status.OPTIMAL
    elif math.isinf(case.optimum):
        require(result.bound == case.optimum, f"the bound is {result.bound} {on}")
        truth = Status.UNBOUNDED
    else:
        _check_values(case, result, abs_gap or 0.0, may_gain, on)
        truth = Status.OPTIMAL
    allowed = {truth} if proved else {truth, Status.FEASIBLE, Status.UNKNOWN}
    require(result.status in allowed, f"the status is {result.status} ({result.message}) {on}")


def _check_point(case: Case, result: Result, on: str) -> float:
    """Return by how much the point misses its worst row."""
    flat = Flat(case.problem)
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    require(((flat.lower <= x) & (x <= flat.upper)).all(), f"{x} is outside the bounds {on}")
    require((x == np.rint(x))[flat.integer].all(), f"{x} is not integral {on}")

    def evaluate(point: Any) -> Any:
        with float64(), np.errstate(all="ignore"):
            try:
                return flat.values(point.copy(), np)
            except (AttributeError, TypeError):  # such as `.at`, which NumPy's arrays lack
                return flat.values(jax.numpy.asarray(point))

    objective, *rows = evaluate(x)
    violations = missed_by(*rows)
    if missed := float(violations.max(initial=0.0)):
        # Secants only estimate a row's terms, so they get some room.
        shares = 2 * RELATIVE_FEASIBILITY * terms_at(flat, evaluate, x).sum(axis=0)
        allowed = np.minimum(math.inf if case.soft_rows else shares, FEASIBILITY)
        require((violations <= allowed).all(), f"{x} violates a row by {missed:.3g} {on}")
    value, noise = flat.sign * float(objective), 1e-9 * case.unit + case.rounding
    agrees = result.fun is not None and np.isclose(result.fun, value, rtol=1e-9, atol=noise)
    require(agrees, f"fun is {result.fun}, but the objective at {x} is {value} {on}")
    return missed


def value_margin(case: Case) -> float:
    """By how much a value or a bound may differ from a finite optimum."""
    return _AGREEMENT * max(case.unit, abs(case.optimum or 0.0)) + case.rounding


def _check_values(case: Case, result: Result, abs_gap: float, may_gain: bool, on: str) -> None:
    assert case.optimum is not None
    optimum, sign = case.optimum, -1.0 if case.problem.maximize else 1.0
    margin = value_margin(case) + abs_gap
    require(sign * (result.bound - optimum) <= margin, f"the bound is {result.bound} {on}")
    if result.fun is not None and not may_gain:
        require(sign * (result.fun - optimum) >= -margin, f"fun is {result.fun} {on}")
    if result.status is Status.OPTIMAL:
        found = result.fun is not None and sign * (result.fun - optimum) <= margin
        require(found, f"{result.fun} is called optimal {on}")


def check_criterion(criterion: Any, cases: Iterable[Case] | None = None) -> None:
    """Raise `CheckError` unless a criterion, given by name or as an object, keeps its protocol.

    It is run on `cases`, or on a seeded set of the five plain kinds, with and without `classic`.
    It must always pick one of the node's candidates, and each search must reach the optimum.
    """
    _check_in_search("criterion", criterion, cases)


def check_ranker(ranker: Any, cases: Iterable[Case] | None = None) -> None:
    """As `check_criterion`, for a ranker: it must return FIVs only, and none twice."""
    _check_in_search("ranker", ranker, cases)


def check_splitter(splitter: Any, cases: Iterable[Case] | None = None) -> None:
    """Raise `CheckError` unless a splitter, given by name or as an object, keeps its protocol.

    It is run on `cases`, or on a seeded set of the planted kinds. It must always pick one of the
    node's candidates and a point in its range, and at least one case must call it. A search may
    end at its node limit without a proof: a slow splitter is not a wrong one.
    """
    calls = 0
    for case in chosen_cases(_cases_that_split() if cases is None else cases):
        plugin = resolve("splitter", splitter)
        options: dict[str, Any] = {"splitter": plugin, "node_limit": _SPLITTER_NODES}
        with _blamed_on(f"splitter {plugin.name!r}", case):
            result = bbbx.solve(case.problem, **options)
            check_result(case, result, proved=False)
        calls += result.stats.splits
    require(calls, f"splitter {plugin.name!r} was never called: no case needed a range split")


def _check_in_search(kind: Kind, spec: Any, cases: Iterable[Case] | None) -> None:
    for case in chosen_cases(cases):
        for classic in (True, False):
            check_search(case, kind, resolve(kind, spec), classic=classic)


def check_search(case: Case, kind: Kind, plugin: Plugin, *, classic: bool) -> None:
    """Solve a case with a plugin. The 1977 method alone proves only what is convex."""
    label = f"{kind} {plugin.name!r} with classic={classic}"
    options: dict[str, Any] = {kind: plugin, "classic": classic, "prove": None if classic else True}
    with _blamed_on(label, case):
        result = bbbx.solve(case.problem, **options)
        check_result(case, result, proved=result.convex)


@contextlib.contextmanager
def _blamed_on(label: str, case: Case) -> Iterator[None]:
    """Turn any failure into a `CheckError` that names the plugin and the case."""
    try:
        yield
    except CheckError as failure:
        raise CheckError(f"{label}: {failure}") from None
    except PluginError as failure:
        raise CheckError(f"{label}: {failure}, on {case!r}") from failure
    except Exception as failure:
        raise CheckError(f"{label} raised {failure!r} on {case!r}") from failure


def chosen_cases(cases: Iterable[Case] | None) -> tuple[Case, ...]:
    chosen = _standard_cases() if cases is None else tuple(cases)
    if not chosen or not all(isinstance(case, Case) for case in chosen):
        raise InputError("cases must be a list of at least one bbbx.testing.Case")
    return chosen


@functools.cache
def _standard_cases() -> tuple[Case, ...]:
    """Small ones first, so that a fault shows on a problem that is easy to read."""
    seeded = [
        random_case(kind, seed, max_variables=size)
        for seed, size in enumerate((2, 5))
        for kind in PLAIN
    ]
    with_fivs = [random_case("boolean", seed, max_variables=9) for seed in range(2)]
    return (*seeded, paper_example(), *with_fivs)


@functools.cache
def _cases_that_split() -> tuple[Case, ...]:
    """Small ones first. Each has auxiliary variables among its candidates."""
    chosen = [
        ("multimodal", 2, 2),
        ("lagrangian", 1, 2),
        ("lagrangian", 2, 2),
        ("multimodal", 0, 4),
        ("lagrangian", 0, 4),
    ]
    return tuple(random_case(kind, seed, max_variables=size) for kind, seed, size in chosen)


def paper_example() -> Case:
    """The example of §I.14, whose optimum is 829 at (1, 1, 1)."""

    def objective(x: Any) -> Any:
        return (
            (5 * x[0] - 13) ** 2
            + 15 * (130 * x[0] - 100 * x[1] - 23) ** 2
            + 30 * (20 * x[0] + 11 * x[1] - 20 * x[2] - 10) ** 2
        )

    problem = bbbx.Problem(objective, bbbx.Integer(0, 6, shape=3))
    return Case(problem, 829.0, True, "the paper's example", solution=np.ones(3))
