"""Call GRG and check its answer with few objects, which cost as much as a small solve does."""

import math
from typing import Any

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.compiled._decorators import unchecked
from bbbx.plugins._protocols import CUT_OFF, SOLVED, Answer
from bbbx.search.bounds._node_solver import NodeProblem, NodeSolver, is_level_enough, take_bounds
from bbbx.search.state._integers import fractional_among
from bbbx.search.state._limits import Limits
from bbbx.search.state._options import Options
from bbbx.search.state._path import StoredNode


class QuickSolver:
    """For a solver that `is_plain`. One convex problem and its request serve for every node."""

    def __init__(
        self,
        solver: NodeSolver,
        problem: NodeProblem,
        integers: Ints,
        options: Options,
        limits: Limits,
    ) -> None:
        #: Those of the last solve.
        self.problem, self.slope = problem, np.empty(len(problem.start))
        self._solver, self._request = solver, solver.request(problem)
        self._options, self._limits = options, limits
        self._integers, self._found = integers, np.empty_like(integers)
        self._plane = problem.certifier.quick_planes(self.slope)
        self._take_bounds, self._fractional = unchecked(take_bounds), unchecked(fractional_among)

    def solve(self, node: StoredNode, cutoff: float, j: int) -> tuple[Answer, float, float]:
        """The answer, its bound and its value. With the bound −∞, it needs the full check."""
        problem, request, options = self.problem, self._request, self._options
        lower, upper = problem.lower, problem.upper = node.lower, node.upper
        self._take_bounds(self._integers, lower, upper, request.lower, request.upper)
        problem.start = request.start = node.x
        problem.cutoff, request.deadline = cutoff, self._limits.deadline
        if options.interruption:
            request.cutoff = cutoff
        if options.auxiliary:
            request.warm, request.separation = node.warm, j if lower[j] == upper[j] else None
        self._solver.count(answer := self._solver.backend_solver(request))
        if (answer.outcome is SOLVED or answer.outcome is CUT_OFF) and answer.x is not None:
            least, value, lagrangian = self._plane(answer.x, answer.multipliers, lower, upper)
            if math.isfinite(least + value) and is_level_enough(least, least, lagrangian, problem):
                return answer, least, value
        return answer, -math.inf, math.nan

    def is_fractional(self, x: Any) -> bool:
        problem = self.problem
        return self._fractional(self._integers, x, problem.lower, problem.upper, self._found) > 0
