"""The solves of one diagnosis, within limits that they share."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from bbbx.api import _subproblems
from bbbx.api._solve import solve
from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import ConvexityWarning, UndefinedObjective
from bbbx.problem._instance import Instance
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy
from bbbx.search.state._limits import Limits, Stop
from bbbx.tracing.lowering._float64 import float64

_LEAST_SECONDS, _LEAST_NODES = 1.0, 100  # of one solve's share, while that much is left


class Point(NamedTuple):
    """A point within the variables' bounds and kinds."""

    x: Any
    #: The inequalities and then the equalities at x.
    values: Floats
    #: By how much each is missed: inf where it is undefined.
    violations: Floats
    #: Whether that is by more than the tolerance.
    misses: Mask

    @property
    def total(self) -> float:
        return float(self.violations.sum())

    @property
    def is_feasible(self) -> bool:
        return not self.misses.any()


class Trials:
    """Each solve gets a share of the time and of the nodes that are left."""

    def __init__(
        self, problem: Problem, instance: Instance, limits: Limits, options: dict[str, Any]
    ) -> None:
        self.problem, self.instance = problem, instance
        self._limits, self._options = limits, options
        inequalities = instance.inequality_count
        self._counts = inequalities, instance.constraint_count - inequalities
        #: The point of least total violation among those seen.
        self.nearest: Point | None = None
        #: The limit that last cut a solve short.
        self.cut_short: StoppedBy | None = None
        self._nodes = 0

    @property
    def is_limited(self) -> bool:
        return min(self._limits.seconds, self._limits.nodes) < math.inf

    def meet(self, members: Ints, share: float) -> tuple[Status, Point | None]:
        """Whether these constraints can hold together, and a point at which they do."""
        return self._first_point(_subproblems.only(self.problem, members, *self._counts), share)

    def solve_whole(self, share: float) -> tuple[Status, Point | None]:
        """The same for the problem itself, whose objective must be defined too."""
        try:
            return self._first_point(self.problem, share)
        except UndefinedObjective:
            return Status.INFEASIBLE, None

    def relax(self, share: float, most_nodes: float) -> tuple[bool, Floats | None]:
        """Minimise the total violation. Return whether that is proved, and the multipliers."""
        instance, x0 = self.instance, None
        names = list(instance.own_names)
        if self.nearest and self.nearest.total < math.inf:
            values = self.nearest.values
            slacks = np.maximum(np.concatenate([values, -values[self._counts[0] :]]), 0.0)
            x0 = self.nearest.x, slacks
        elastic = _subproblems.elastic(self.problem, *self._counts, names)
        result = self._solve(elastic, share, most_nodes, x0=x0)
        if result.x is not None:
            self._note(result.x[0])
        prices = jax.tree.leaves(result.multipliers)
        return result.status is Status.OPTIMAL, np.concatenate(prices) if prices else None

    def _note(self, x: Any) -> Point:
        flat = self.instance.flatten(x)
        with float64():
            _, first, second = self._functions(flat)
        first, second = first[: self._counts[0]], second[: self._counts[1]]  # not the kinds' rows
        values = np.concatenate([first, second])
        missed = np.concatenate([np.maximum(np.asarray(first), 0.0), np.abs(np.asarray(second))])
        missed = np.where(np.isnan(missed), math.inf, missed)
        of_rows = np.pad(missed, (0, self.instance.model.rows - len(missed)))
        misses = np.isin(np.arange(len(missed)), self.instance.missed(flat, of_rows))
        point = Point(x, values, missed, misses)
        if self.nearest is None or point.total < self.nearest.total:
            self.nearest = point
        return point

    @cached_property
    def _functions(self) -> Callable[[Floats], Any]:
        return jax.jit(lambda x: self.instance.functions(x, self.problem.args))

    def _first_point(self, problem: Problem, share: float) -> tuple[Status, Point | None]:
        result = self._solve(problem, share, math.inf, callback=lambda so_far: True)
        if result.x is not None:
            return Status.FEASIBLE, self._note(result.x)
        return result.status if result.status is Status.INFEASIBLE else Status.UNKNOWN, None

    def _solve(self, problem: Problem, share: float, most_nodes: float, **more: Any) -> Result:
        limits = self._limits
        limits.check_time()
        if self._nodes >= limits.nodes > 0:
            raise Stop(StoppedBy.NODE_LIMIT)
        seconds = _portion(limits.seconds - limits.elapsed, share, _LEAST_SECONDS)
        nodes = min(_portion(limits.nodes - self._nodes, share, _LEAST_NODES), most_nodes)
        with warnings.catch_warnings():
            # The user's word for convexity is about the whole problem, and not about a part.
            if problem is not self.problem:
                warnings.simplefilter("ignore", ConvexityWarning)
            result = solve(
                problem,
                time_limit=seconds,
                node_limit=None if nodes == math.inf else int(nodes),
                **self._options,
                **more,
            )
        self._nodes += result.stats.nodes
        if result.stopped_by is StoppedBy.INTERRUPT:
            raise KeyboardInterrupt
        is_users_limit = result.stopped_by is StoppedBy.NODE_LIMIT and nodes < most_nodes
        if is_users_limit or result.stopped_by is StoppedBy.TIME_LIMIT:
            self.cut_short = result.stopped_by
        return result


def _portion(left: float, share: float, least: float) -> float:
    return max(min(left, max(share * left, least)), 0.0)
