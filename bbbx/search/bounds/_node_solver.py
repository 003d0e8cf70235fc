"""Ask a backend about P(S), and believe only what its point and multipliers prove."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import PluginError
from bbbx.compiled._decorators import kernel
from bbbx.convexity._pencils import is_semidefinite_on, is_singular_on
from bbbx.model._model import Model
from bbbx.model._outline import MatrixOp
from bbbx.plugins._protocols import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    Answer,
    Outcome,
    Request,
)
from bbbx.plugins._registry import Plugin, resolve
from bbbx.result._values import Stats
from bbbx.search.bounds._certificate import Certifier, Plane
from bbbx.search.bounds._cutting_planes import NODE, PROBE, ROOT, CuttingPlanes, suits
from bbbx.search.bounds._dual_correction import correct_duals

#: A plane that falls by no more than this share of the Lagrangian is not worth levelling.
_SLACK, _ROUGH_SLACK = 1e-7, 1e-3
_WORK_OF_SOLVE = 80_000  # in Python, in the units of `Stats.work`
#: A solve has stalled if its calls cost as much as this many Jacobians by differences.
_SLOW = 200
_WORK_OF_STALLS = 30_000_000  # after which cutting planes may replace the backend
_WIDE_RANGE = 1e4  # beyond which a random start is not drawn from the whole range


@dataclass(slots=True)
class CheckedAnswer:
    """A backend's answer, with what it proves."""

    outcome: Outcome
    x: Floats | None = None
    warm: Any = None
    plane: Plane | None = None
    bound: float = -math.inf
    #: The objective at x, if the backend says that x solves P(S). Otherwise NaN.
    value: float = math.nan
    auxiliary: bool = False
    multipliers: Floats | None = None


@dataclass(slots=True)
class NodeProblem:
    """P(S): a node's box, what is known to be convex in it, and how to go about it."""

    lower: Floats
    upper: Floats
    start: Floats
    warm: Any
    certifier: Certifier
    convex: bool
    cutoff: float
    separation: int | None = None
    rough: bool = False
    probe: bool = False


def is_level_enough(bound: float, least: float, lagrangian: float, problem: NodeProblem) -> bool:
    """Whether a plane refuses the node, or else falls so little that no other would."""
    if bound >= problem.cutoff:
        return True
    slack = (_ROUGH_SLACK if problem.rough else _SLACK) * abs(lagrangian)
    return lagrangian < problem.cutoff and lagrangian <= least + slack


def _vector(plugin: Plugin, name: str, given: Any, size: int) -> Floats:
    try:
        vector = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        vector = np.empty((0, 0))
    if vector.shape != (size,):
        raise PluginError(
            f"backend {plugin.name!r} must answer with {name} of shape ({size},), not {given!r}"
        )
    return vector


@kernel
def take_bounds(chosen: Ints, low: Floats, high: Floats, lower: Floats, upper: Floats) -> None:
    for j in chosen:
        lower[j], upper[j] = low[j], high[j]


def _well_formed(backend: Plugin, answer: Answer, model: Model) -> Answer:
    """A plugin's answer, with arrays of the search's own."""
    if not isinstance(answer, Answer) or not isinstance(answer.outcome, Outcome):
        raise PluginError(
            f"backend {backend.name!r} must return a bbbx.Answer with a bbbx.Outcome, "
            f"not {answer!r}"
        )
    if answer.x is None:
        return answer
    x, given = _vector(backend, "x", answer.x, model.size), answer.multipliers
    if given is not None and math.isfinite(x.dot(x)):
        given = _vector(backend, "multipliers", given, model.rows)
    return replace(answer, x=x, multipliers=given)


def _has_eigenvalues(model: Model) -> bool:
    outline = model.evaluator.outline
    return outline is not None and any(one.kind is MatrixOp.EIGENVALUES for one in outline.matrices)


class NodeSolver:
    """The continuous problems of one model."""

    def __init__(
        self,
        model: Model,
        backend: Plugin,
        stats: Stats,
        interruption: bool,
        deadline: Callable[[], float],
    ) -> None:
        self.model, self._deadline = model, deadline
        self.backend, self._stats, self._interruption = backend, stats, interruption
        self.backend_solver = backend.target.prepare(model)
        if not callable(self.backend_solver):
            raise PluginError(f"backend {backend.name!r} must return a function from prepare")
        #: Where a backend last said that a node is unbounded.
        self.far_point: Floats | None = None
        entries = len(model.jacobian_pattern.rows) + len(model.evaluator.jacobian_program.code)
        self._work_of_iteration = 1000 + 20 * (model.size + model.rows) + 10 * entries
        self._may_cut = backend.capabilities.with_iteration_limit is not None and suits(model)
        #: The work of the solves that have stalled, less that of the others. While it is positive,
        #: nodes go to cutting planes at once. Eigenvalues are sure to meet at most optima.
        self._stalled = math.inf if _has_eigenvalues(model) else -_WORK_OF_STALLS
        box = model.lower, model.upper
        self._pencils = [one for one in model.regular_pencils if is_semidefinite_on(one, *box)]
        self._integers = np.flatnonzero(model.integer)
        self._random = np.random.default_rng(0)

    def request(self, problem: NodeProblem) -> Request:
        """Only the integer bounds are passed on: implied ones would make P(S) degenerate."""
        model, convex = self.model, problem.convex
        lower, upper, start = model.lower.copy(), model.upper.copy(), problem.start.copy()
        take_bounds(self._integers, problem.lower, problem.upper, lower, upper)
        return Request(
            lower,
            upper,
            start,
            problem.warm,
            problem.cutoff if convex and self._interruption else math.inf,
            self._deadline(),
            problem.separation,
            convex,
            problem.rough,
            problem.probe,
        )

    @property
    def is_plain(self) -> bool:
        """Whether a solve is just a call of a backend that needs no copies, nor XLA."""
        is_direct = self.backend.capabilities.borrows_arrays and not (
            self._pencils or self._may_cut
        )
        evaluator = self.model.evaluator
        return is_direct and not (evaluator.value_program.callback or evaluator.callback_work)

    def solve(self, problem: NodeProblem) -> CheckedAnswer:
        # Where a matrix is singular throughout, no solve can start, and no point counts.
        for pencil in self._pencils:
            if is_singular_on(pencil, problem.lower, problem.upper):
                return CheckedAnswer(INFEASIBLE, bound=math.inf)
        if not (self._may_cut and problem.convex and problem.certifier.held is None):
            return self._ask(self.backend, self.backend_solver, self.request(problem), problem)
        if self._stalled > 0:
            return self._by_planes(problem)
        evaluator = self.model.evaluator
        before = evaluator.callback_work
        answer = self._ask(self.backend, self.backend_solver, self.request(problem), problem)
        if problem.probe:
            return answer
        has_failed = answer.outcome is FAILED or answer.bound == -math.inf
        work = evaluator.callback_work - before
        is_slow = work > _SLOW * (_WORK_OF_SOLVE + self.model.size * evaluator.value_work)
        self._stalled += work if has_failed or is_slow else -work
        return self._by_planes(problem) if has_failed else answer

    @cached_property
    def _planes(self) -> CuttingPlanes:
        return CuttingPlanes(self.model, self._deadline)

    def _by_planes(self, problem: NodeProblem) -> CheckedAnswer:
        evaluator, stats = self.model.evaluator, self._stats
        effort = PROBE if problem.probe else NODE if stats.nodes else ROOT
        before, box = evaluator.callback_work, (problem.lower, problem.upper)
        outcome, x, plane, pivots, work = self._planes.solve(
            *box, problem.start, problem.cutoff, effort
        )
        stats.iterations += pivots
        stats.work += work + evaluator.callback_work - before
        if plane is None:
            return CheckedAnswer(FAILED)
        value = plane.bound if outcome is SOLVED else math.nan
        if value == -math.inf:
            outcome, value = FAILED, math.nan
        none = np.zeros(self.model.rows)
        return CheckedAnswer(outcome, x, None, plane, plane.bound, value, multipliers=none)

    def _ask(
        self,
        backend: Plugin,
        solve: Callable[[Request], Answer],
        request: Request,
        problem: NodeProblem,
    ) -> CheckedAnswer:
        evaluator = self.model.evaluator
        before = evaluator.callback_work
        answer = solve(request)
        if not backend.capabilities.borrows_arrays:
            answer = _well_formed(backend, answer, self.model)
        self.count(answer)
        checked = self.check(answer, problem)
        self._stats.work += evaluator.callback_work - before
        return checked

    def retries(
        self, problem: NodeProblem, first: CheckedAnswer, thorough: bool
    ) -> Iterator[CheckedAnswer]:
        """Try again: from where the solve ended, with another backend, then from elsewhere."""
        plain = replace(problem, warm=None, separation=None, rough=False)
        resumed = plain if first.x is None else replace(plain, start=first.x)
        attempts = [(self.backend, resumed)]
        # A backend that suits only small problems is dear, and is asked only where it counts.
        if self._other and (thorough or self._other.capabilities.most_variables == math.inf):
            attempts.append((self._other, resumed))
        if thorough:
            anywhere = self.random_start(plain.lower, plain.upper, plain.start)
            attempts.append((self.backend, replace(plain, start=np.zeros(self.model.size))))
            attempts.append((self.backend, replace(plain, start=anywhere)))
        for backend, attempt in attempts:
            request = self.request(attempt)
            request.cutoff, request.exacting = math.inf, problem.convex
            request.start = request.start.clip(request.lower, request.upper)
            solve = self.backend_solver if backend is self.backend else self._solve_other
            self._stats.retries += 1
            checked = self._ask(backend, solve, request, attempt)
            if backend is not self.backend:
                checked.warm = None
            yield checked

    def random_start(self, lower: Floats, upper: Floats, start: Floats) -> Floats:
        """A point of the box; where that is very wide, one at a random distance from the start."""
        centre = np.clip(start, lower, upper)
        reach = np.maximum(1.0, np.abs(centre)) * 10 ** self._random.uniform(0, 3)
        narrow = upper - lower <= _WIDE_RANGE
        low = np.where(narrow, lower, np.maximum(lower, centre - reach))
        high = np.where(narrow, upper, np.minimum(upper, centre + reach))
        return low + (high - low) * self._random.random(len(low))

    @cached_property
    def _other(self) -> Plugin | None:
        other = resolve("backend", self.backend.capabilities.second_opinion)
        return other if self.model.size <= other.capabilities.most_variables else None

    @cached_property
    def _solve_other(self) -> Callable[[Request], Answer]:
        assert self._other is not None
        return self._other.target.prepare(self.model)

    def count(self, answer: Answer) -> None:
        self._stats.iterations += answer.iterations
        self._stats.work += _WORK_OF_SOLVE + (answer.iterations + 3) * self._work_of_iteration

    def check(self, answer: Answer, problem: NodeProblem) -> CheckedAnswer:
        outcome, x, multipliers = answer.outcome, answer.x, answer.multipliers
        if x is None:
            return CheckedAnswer(outcome if outcome is INFEASIBLE else FAILED)
        if not math.isfinite(x.dot(x)):
            return CheckedAnswer(FAILED)
        if multipliers is None:
            multipliers = np.zeros(self.model.rows)
        if (held := problem.certifier.held) is not None:
            x = np.where(held, problem.lower, x)
        plane = self._plane(x, multipliers, outcome, problem)
        checked = CheckedAnswer(
            outcome, x, answer.warm, plane, plane.bound, math.nan, answer.auxiliary, multipliers
        )
        if plane.tolerance:
            # Only a leaf is refused for less. It is first searched for a point that passes.
            plane.dual_bound -= plane.tolerance
            if plane.dual_bound <= 0.0 and (problem.lower < problem.upper)[self._integers].any():
                checked.bound = -math.inf
        if outcome is UNBOUNDED:
            self.far_point = x
        elif outcome is SOLVED:
            if math.isfinite(plane.objective):
                checked.value = plane.objective
            else:
                checked.outcome = FAILED
        return checked

    def _plane(
        self, x: Floats, multipliers: Floats, outcome: Outcome, problem: NodeProblem
    ) -> Plane:
        certifier, lower, upper = problem.certifier, problem.lower, problem.upper
        is_farkas = outcome is INFEASIBLE
        plane = certifier.plane(x, multipliers, lower, upper, is_farkas)
        if not problem.convex or problem.probe or outcome is FAILED:
            return plane
        if is_level_enough(plane.bound, plane.dual_bound, plane.lagrangian, problem):
            return plane
        return correct_duals(certifier, plane, x, multipliers, lower, upper)
