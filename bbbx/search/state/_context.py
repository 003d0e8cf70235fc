"""What all the sweeps and heuristics of one solve share."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.base._tolerances import FEASIBILITY
from bbbx.interval._jumps import Jumps
from bbbx.interval._propagate import Propagator
from bbbx.model._model import Model
from bbbx.plugins._protocols import Answer, Outcome, Request
from bbbx.plugins._registry import Plugin, resolve
from bbbx.presolve._objective_step import objective_step
from bbbx.presolve._prepare import Prepared
from bbbx.result._values import Stats
from bbbx.search.bounds._certificate import Certifier
from bbbx.search.bounds._node_solver import NodeSolver, Question
from bbbx.search.state._incumbents import Check, Incumbents
from bbbx.search.state._integers import Integers
from bbbx.search.state._limits import Limits
from bbbx.search.state._options import Options
from bbbx.search.state._pseudo_costs import PseudoCosts

# In a convex search, propagation through a function longer than this costs more than it saves.
_PROPAGATION_EFFORT = 60
_ROW_BOUNDS = ("row_lower", "row_upper")
_GRACE = 0.02  # seconds past the deadline, for the multipliers of the best point
_TOO_LATE = 0.2  # seconds past it, after which they are not begun: the steps are slow


@dataclass(frozen=True)
class Job:
    """All that defines a search. None of it changes, so a worker needs it only once."""

    original: Model  # the user's problem, before presolve
    prepared: Prepared
    check: Check
    start: Floats  # in the prepared model's variables
    options: Options
    backend: Plugin
    criterion: Plugin
    ranker: Plugin
    #: None unless a rounding may decide a jump in the user's functions.
    jumps: Jumps | None = None

    @cached_property
    def step(self) -> float:
        """The objective's values differ by multiples of this, where it is not 0."""
        model = self.original
        if self.options.classic or (
            self.jumps and not self.jumps.allow_presolve(model.lower, model.upper)
        ):
            return 0.0
        return objective_step(model)


class Context:
    def __init__(self, job: Job, limits: Limits, stats: Stats) -> None:
        self.job, self.options, self.limits, self.stats = job, job.options, limits, stats
        self.model = job.prepared.model
        self.integers = Integers(np.flatnonzero(self.model.integer))
        # In a convex problem a comparison only chooses between branches that meet.
        self._jumps = None if job.prepared.convex else job.jumps
        self._settled: dict[bytes, bool] = {}
        self.incumbents = Incumbents(job.original, job.check, job.options, job.step, self._jumps)
        self.pseudo_costs = PseudoCosts(self.model.size)
        self._needed = job.prepared.convex_once_fixed

    def adopt(self, prepared: Prepared) -> None:
        """Go on with a tighter model in the same variables."""
        self.job, self.model = replace(self.job, prepared=prepared), prepared.model
        for name, attribute in vars(Context).items():
            if isinstance(attribute, cached_property):
                vars(self).pop(name, None)

    @cached_property
    def _certifier(self) -> Certifier:
        prepared = self.job.prepared
        return Certifier(self.model, prepared.convex_side, prepared.concave_side)

    @cached_property
    def relaxation(self) -> NodeSolver:
        return NodeSolver(
            self.model,
            self.job.backend,
            self.stats,
            self.options.interruption,
            lambda: self.limits.deadline,
        )

    @cached_property
    def propagator(self) -> Propagator:
        """For every node."""
        prepared = self.job.prepared
        is_long = len(self.model.evaluator.value_program.code) > _PROPAGATION_EFFORT
        if prepared.convex and not prepared.shifts and is_long:
            return Propagator(prepared.unshifted, effort=_PROPAGATION_EFFORT)
        return self.thorough_propagator

    @cached_property
    def thorough_propagator(self) -> Propagator:
        return Propagator(self.job.prepared.unshifted)

    @cached_property
    def _certifier_once_fixed(self) -> Certifier:
        prepared = self.job.prepared
        convex, concave = prepared.fixed_convex_side, prepared.fixed_concave_side
        assert convex is not None and concave is not None
        return Certifier(self.model, convex, concave, held=self._needed)

    def within(self, lower: Floats, upper: Floats) -> "Context":
        """The same solve in a smaller root box. It shares the incumbents and the counters."""
        model = replace(self.model, lower=lower, upper=upper)
        prepared = replace(self.job.prepared, model=model, lower=lower, upper=upper)
        context = Context(replace(self.job, prepared=prepared), self.limits, self.stats)
        context.incumbents = self.incumbents
        return context

    def beside(self, job: Job) -> "Context":
        """A search for the same incumbents, with its own counters and no node limit."""
        context = Context(job, self.limits.without_node_limit(), Stats())
        context.incumbents = self.incumbents
        if job.prepared is self.job.prepared:
            vars(context).update(relaxation=self.relaxation, propagator=self.propagator)
        return context

    def solve_original(self, x: Floats) -> Answer:
        """Solve the user's own model from a point, with the integer variables held."""
        if time.monotonic() > self.limits.deadline + _TOO_LATE:
            return Answer(Outcome.FAILED)
        return self._hold_integers(self._original_solver, x)

    def solve_within_tolerance(self, x: Floats) -> Answer:
        """The same with each equality widened by half of the feasibility tolerance."""
        return self._hold_integers(self._tolerant_solver, x)

    def _hold_integers(self, solver: Callable[[Request], Answer], x: Floats) -> Answer:
        model = self.job.original
        x = x[: model.size].copy()
        lower, upper = (np.where(model.integer, x, bound) for bound in (model.lower, model.upper))
        deadline = max(self.limits.deadline, time.monotonic() + _GRACE)
        return solver(Request(lower, upper, x, deadline=deadline))

    @cached_property
    def _original_solver(self) -> Callable[[Request], Answer]:
        original, model, grg = self.job.original, self.model, resolve("backend", "grg").target
        same_problem = (
            model.evaluator is original.evaluator
            and model.linear_values is original.linear_values
            and all(np.array_equal(getattr(model, b), getattr(original, b)) for b in _ROW_BOUNDS)
        )
        if same_problem and self.job.backend.target == grg:
            return self.relaxation.backend_solver
        return grg.prepare(original)

    @cached_property
    def _tolerant_solver(self) -> Callable[[Request], Answer]:
        model = self.job.original
        slack = np.where(model.row_lower == model.row_upper, FEASIBILITY / 2, 0.0)
        model = replace(model, row_lower=model.row_lower - slack, row_upper=model.row_upper + slack)
        return resolve("backend", "grg").target.prepare(model)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether P(S) is convex within a box, and the tape's jumps there are the user's."""
        if self.job.prepared.convex:
            return True
        if self._needed is None or (self._needed & (lower < upper)).any():
            return False
        return self._jumps is None or self._are_jumps_settled(self._jumps, self._needed, lower)

    def _are_jumps_settled(self, jumps: Jumps, held: Mask, values: Floats) -> bool:
        """The last answer is kept: a depth-first search asks many times for the same values."""
        key, size = values[held].tobytes(), self.job.original.size
        if key in self._settled:
            return self._settled[key]
        box = (np.where(held, values, end)[:size] for end in (self.model.lower, self.model.upper))
        settled = jumps.are_settled(*box)
        self._settled = {} if jumps.missed_plain_call else {key: settled}
        return settled

    def question(self, lower: Floats, upper: Floats, start: Floats, warm: Any) -> Question:
        convex = self.is_convex(lower, upper)
        only_here = convex and not self.job.prepared.convex
        certifier = self._certifier_once_fixed if only_here else self._certifier
        cutoff = self.incumbents.cutoff if convex else math.inf
        return Question(lower, upper, start, warm, certifier, convex, cutoff)
