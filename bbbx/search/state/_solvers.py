"""The solvers for one model. A tighter model gets new ones."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.interval._jumps import Jumps
from bbbx.interval._propagate import Propagator
from bbbx.model._model import Evaluator
from bbbx.outer._outer import OuterApproximation
from bbbx.presolve._presolved import PresolvedModel
from bbbx.relaxation._lifted import Lifted
from bbbx.relaxation._relaxation import Relaxation
from bbbx.search.bounds._certificate import Certifier
from bbbx.search.bounds._node_solver import NodeProblem, NodeSolver
from bbbx.search.state._integers import Integers
from bbbx.search.state._original import OriginalSolver
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._spec import SearchSpec
from bbbx.search.state._stalls import SmoothingSolver, StallDetector

#: In a convex search, propagation through a function longer than this costs more than it saves.
_PROPAGATION_EFFORT = 60


class ModelSolvers:
    """The solvers, propagators and certifiers of a spec's model. Each is built when first needed.

    The solvers keep to the deadline of `state`, and count their steps in it. They are
    guarded against stalls if there is a record of `stalls`. That takes JAX, so a worker has none.
    """

    def __init__(
        self,
        spec: SearchSpec,
        state: SearchState,
        stalls: dict[Evaluator, StallDetector] | None = None,
    ) -> None:
        self.spec, self._state, self._stalls = spec, state, stalls
        self.original, self.presolved, self.model = (
            spec.original,
            spec.presolved,
            spec.presolved.model,
        )
        self.postsolve = spec.presolved.postsolve
        self.options, self.features = spec.options, spec.options.features
        self.integers = Integers(np.flatnonzero(self.model.integer))
        self._settled: dict[bytes, bool] = {}
        #: Under an outer approximation: the backend's last solution and its warm state.
        self.last_solution: tuple[Floats, Any] | None = None

    def for_model(
        self,
        presolved: PresolvedModel,
        state: SearchState,
        lifted: Lifted | None = None,
        outer: OuterApproximation | None = None,
    ) -> "ModelSolvers":
        """The solvers for another model of the problem. For this same one, most stay."""
        spec = replace(self.spec, presolved=presolved, lifted=lifted, outer=outer)
        solvers = ModelSolvers(spec, state, self._stalls)
        if presolved is self.presolved and state is self._state:
            built = vars(self).keys() & {"solver", "_certifier", "thorough_propagator"}
            vars(solvers).update({name: vars(self)[name] for name in built})
        return solvers

    @cached_property
    def solver(self) -> NodeSolver:
        limits, stats = self._state.limits, self._state.stats
        interruption = self.options.interruption
        backend = self.spec.backend
        solver = NodeSolver(self.model, backend, stats, interruption, lambda: limits.deadline)
        limited = backend.capabilities.with_iteration_limit
        if self._stalls is not None and limited and self.model.evaluator.degree.max() > 2:
            stalls = self._stalls.setdefault(self.model.evaluator, StallDetector())
            solver.backend_solver = SmoothingSolver(
                solver.backend_solver, partial(limited, backend.target), self.model, stalls
            )
        return solver

    @property
    def is_smoothing(self) -> bool:
        """Whether the nodes are solved with their kinks rounded off."""
        stalls = self._stalls and self._stalls.get(self.model.evaluator)
        return bool(stalls and stalls.smooth)

    @cached_property
    def original_solver(self) -> OriginalSolver:
        return OriginalSolver(self.original, self.solver, self._state.limits)

    @cached_property
    def propagator(self) -> Propagator:
        """For every node."""
        presolved, outer = self.presolved, self.spec.outer
        is_long = len(self.model.evaluator.value_program.code) > _PROPAGATION_EFFORT
        if outer or (presolved.convex and not presolved.shifts and is_long):
            nogoods = outer.nogoods if outer else None
            return Propagator(presolved.unshifted, _PROPAGATION_EFFORT, nogoods=nogoods)
        return self.thorough_propagator

    @cached_property
    def thorough_propagator(self) -> Propagator:
        return Propagator(self.presolved.unshifted)

    @cached_property
    def relaxation(self) -> Relaxation:
        assert self.spec.lifted is not None
        return Relaxation(self.spec.lifted, self._state.stats, self._state.limits.check_time)

    @cached_property
    def _certifier(self) -> Certifier:
        return Certifier(self.model, self.presolved.convex_side, self.presolved.concave_side)

    @cached_property
    def _certifier_once_fixed(self) -> Certifier:
        presolved = self.presolved
        convex, concave = presolved.fixed_convex_side, presolved.fixed_concave_side
        assert convex is not None and concave is not None
        return Certifier(self.model, convex, concave, held=presolved.convex_once_fixed)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether P(S) is convex within a box, and the tape's jumps there are the user's."""
        if self.presolved.convex:
            return True
        needed, jumps = self.presolved.convex_once_fixed, self.spec.jumps
        if needed is None or (needed & (lower < upper)).any():
            return False
        return jumps is None or self._are_jumps_settled(jumps, needed, lower)

    def _are_jumps_settled(self, jumps: Jumps, held: Mask, values: Floats) -> bool:
        """The last answer is kept: a depth-first search asks many times for the same values."""
        if (key := values[held].tobytes()) in self._settled:
            return self._settled[key]
        box = (np.where(held, values, end) for end in (self.model.lower, self.model.upper))
        settled = jumps.are_settled(*self.postsolve.backward_box(*box))
        self._settled = {} if jumps.missed_plain_call else {key: settled}
        return settled

    def node_problem(
        self, lower: Floats, upper: Floats, start: Floats, warm: Any, cutoff: float
    ) -> NodeProblem:
        """P(S) within a box. The cutoff can end its solve only if it is convex."""
        if self.presolved.convex:
            return NodeProblem(lower, upper, start, warm, self._certifier, True, cutoff)
        if self.is_convex(lower, upper):
            return NodeProblem(lower, upper, start, warm, self._certifier_once_fixed, True, cutoff)
        return NodeProblem(lower, upper, start, warm, self._certifier, False, math.inf)
