"""Follow a known optimum through a solve, and raise at the first step that loses it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

from bbbx.api._report import Reporter
from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.base._tolerances import FEASIBILITY, LAST_BITS
from bbbx.problem._instance import Instance
from bbbx.result._visits import Reason
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._path import Path
from bbbx.search.state._solvers import ModelSolvers
from bbbx.search.strategy._search import Search
from bbbx.testing._case import Case
from bbbx.testing._checks import CheckError, value_margin

#: A known optimum is inexact too. It may lie outside a box by this share of its size or range.
_INEXACT = 1e-7


@contextlib.contextmanager
def debug_solution(case: Case) -> Iterator[None]:
    """Raise `CheckError` at the first cut, fixing or refusal that loses `case.solution`.

    It watches the first solve in the block, which must be of the case's problem, until the cutoff
    has come down to the optimum. That holds for all threads of the process, but not for workers.
    """
    if case.optimum is not None and math.isfinite(case.optimum) and case.solution is None:
        raise InputError("debug_solution needs a case with a solution, or one with no optimum")
    watchers: list[_Watcher] = []
    set_up, start = Reporter.__init__, TreeSearch.start

    def watch_solve(reporter: Reporter, instance: Instance, search: Search, *more: Any) -> None:
        set_up(reporter, instance, search, *more)
        if case.solution is not None and not watchers:
            watchers.append(_Watcher(case, instance, search))

    def watch_tree(tree: TreeSearch, lower: Floats, upper: Floats, *more: Any) -> None:
        for watcher in watchers:
            watcher.consider(tree, lower, upper)
        start(tree, lower, upper, *more)

    with (
        patch.object(Reporter, "__init__", watch_solve),
        patch.object(TreeSearch, "start", watch_tree),
    ):
        yield


class _Watcher:
    """After each step, the optimum must be under an open wing whose bound is not above it."""

    def __init__(self, case: Case, instance: Instance, search: Search) -> None:
        assert case.optimum is not None
        self._case, self._search, self._x = case, search, instance.flatten(case.solution)
        #: No bound that holds for the optimum is higher.
        self._most = instance.sign * case.optimum + value_margin(case)
        self._solvers: ModelSolvers | None = None
        self._last_holder: Path | None = None
        self._check_model(search.solvers, "presolve")
        search.observers.append(self._check_bound)

    def consider(self, tree: TreeSearch, lower: Floats, upper: Floats) -> None:
        """Watch a tree search that is to prove a bound, or a short one whose box has the point."""
        is_whole = tree.state.stats is self._search.state.stats
        if tree.solvers is self._search.solvers and (
            is_whole or self._has_point(tree, lower, upper)
        ):
            tree.watch(self._check_step)

    def _has_point(self, tree: TreeSearch, lower: Floats, upper: Floats) -> bool:
        is_known = tree.solvers is self._solvers
        return is_known and bool(((lower <= self._point) & (self._point <= upper)).all())

    def _is_void(self, tree: TreeSearch | None = None) -> bool:
        """Whether the point may be dropped: for one that is as good, or with no claim."""
        closed = tree.closed_bound if tree else math.inf
        return min(self._search.incumbents.cutoff, closed) <= self._most

    def _lost(self, by: str) -> CheckError:
        nodes = self._search.state.stats.nodes
        return CheckError(
            f"the optimum {self._x} is lost by {by}, at node {nodes} of {self._case!r}"
        )

    def _holds(self, point: Floats, lower: Any, upper: Any, at: Any = slice(None)) -> bool:
        """An auxiliary variable whose value is not known is NaN, and counts as inside."""
        slack = self._slack[: len(point)][at]
        return not np.any((point[at] + slack < lower) | (point[at] - slack > upper))

    def _is_under(self, point: Floats, path: Path, depth: int, side: int) -> bool:
        wing, j = path.wings(depth)[side], path.arrays.levels["variable"][depth]
        low, high = sorted((wing.next, wing.last))
        if wing.bound > self._most or not self._holds(point, low, high, j):
            return False
        node = path.node(depth)
        return self._holds(point, node.lower, node.upper)

    def _check_model(self, solvers: ModelSolvers, by: str) -> None:
        presolved, self._solvers = solvers.presolved, solvers
        model, self._point = presolved.model, presolved.postsolve.forward(self._x)
        self._columns = (
            solvers.relaxation.columns_at(self._point) if solvers.spec.lifted else self._point
        )
        sizes = np.fmax(np.abs(self._columns), 1.0)
        ranges = np.where(model.integer, 0.0, model.upper - model.lower)
        sizes[: model.size] = np.minimum(sizes[: model.size], ranges)
        self._slack = _INEXACT * sizes + LAST_BITS * np.nan_to_num(np.abs(self._columns))
        if self._is_void() or not self._search.has_modelled_jumps:
            return
        if presolved.infeasible or not self._holds(self._point, presolved.lower, presolved.upper):
            raise self._lost(f"the bounds of {by}")
        linear = np.arange(model.rows) >= model.nonlinear_rows
        missed = linear & (model.violations(self._point) > FEASIBILITY)
        if missed.any() and (solvers.original.violations(self._x) <= FEASIBILITY / 10).all():
            raise self._lost(f"row {missed.argmax()} after {by}")

    def _check_bound(self) -> None:
        if self._search.has_modelled_jumps and self._search.earlier_bound > self._most:
            raise self._lost(f"the bound {self._search.earlier_bound}")

    def _check_step(self, tree: TreeSearch, reason: Reason | None) -> None:
        if tree.solvers is not self._solvers:
            self._check_model(tree.solvers, "the root's cuts")
        if self._is_void(tree) or tree.assigned or not self._search.has_modelled_jumps:
            return
        is_spatial = tree.mode is Mode.SPATIAL
        program = tree.solvers.relaxation if is_spatial else tree.solvers.spec.outer
        if program and (origin := program.cut_off_by(self._point)):
            raise self._lost(f"a cut of the kind {origin!r}")
        point, paths = self._columns if is_spatial else self._point, tree.paths
        for path in sorted(paths, key=lambda path: path is not self._last_holder):
            if any(self._is_under(point, path, *place) for place in path.open_wings()):
                self._last_holder = path
                return
        step = (
            f"a refusal ({reason})" if reason else "the fixings or the bounds of an accepted node"
        )
        raise self._lost(step)
