"""What all the sweeps and heuristics of one solve share."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bbbx._arrays import Floats
from bbbx._model import Model
from bbbx._options import Options
from bbbx._plugins import Plugin, resolve
from bbbx._protocols import Answer, Request
from bbbx._result import Stats
from bbbx.presolve._prepare import Prepared
from bbbx.presolve._propagate import Propagator
from bbbx.search._certificate import Certifier
from bbbx.search._incumbents import Check, Incumbents
from bbbx.search._integers import Integers
from bbbx.search._limits import Limits
from bbbx.search._pseudo_costs import PseudoCosts
from bbbx.search._relaxation import Question, Relaxation

# In a convex search, propagation through a function longer than this costs more than it saves.
_PROPAGATION_EFFORT = 60
_GRACE = 0.02  # seconds past the deadline, for the multipliers of the best point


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


class Context:
    def __init__(self, job: Job, limits: Limits, stats: Stats) -> None:
        prepared, options = job.prepared, job.options
        self.job, self.options, self.limits, self.stats = job, options, limits, stats
        self.model = prepared.model
        self.integers = Integers(np.flatnonzero(self.model.integer))
        self.incumbents = Incumbents(job.original, job.check, options)
        self.pseudo_costs = PseudoCosts(self.model.size)
        self._certifier = Certifier(self.model, prepared.convex_side, prepared.concave_side)
        self._needed = prepared.convex_once_fixed

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.model, self.job.backend, self.stats, self.options.interruption)

    @cached_property
    def propagator(self) -> Propagator:
        """For every node."""
        prepared = self.job.prepared
        if prepared.convex and not prepared.shifts:
            return Propagator(prepared.unshifted, effort=_PROPAGATION_EFFORT)
        return self.thorough_propagator

    @cached_property
    def thorough_propagator(self) -> Propagator:
        return Propagator(self.job.prepared.unshifted)

    @cached_property
    def _certifier_once_fixed(self) -> Certifier:
        prepared = self.job.prepared
        sides = prepared.fixed_convex_side, prepared.fixed_concave_side
        return Certifier(self.model, *sides, held=self._needed)

    def within(self, lower: Floats, upper: Floats) -> "Context":
        """The same solve in a smaller root box. It shares the incumbents and the counters."""
        model = replace(self.model, lower=lower, upper=upper)
        prepared = replace(self.job.prepared, model=model, lower=lower, upper=upper)
        context = Context(replace(self.job, prepared=prepared), self.limits, self.stats)
        context.incumbents = self.incumbents
        return context

    def solve_original(self, x: Floats) -> Answer:
        """Solve the user's own model from a point, with the integer variables held."""
        model = self.job.original
        lower, upper = (np.where(model.integer, x, bound) for bound in (model.lower, model.upper))
        deadline = max(self.limits.deadline, time.monotonic() + _GRACE)
        return self._original_solver(Request(lower, upper, x.copy(), deadline=deadline))

    @cached_property
    def _original_solver(self) -> Callable[[Request], Answer]:
        return resolve("backend", "grg").target.prepare(self.job.original)

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether P(S) is convex within a box."""
        if self.job.prepared.convex:
            return True
        return self._needed is not None and not (self._needed & (lower < upper)).any()

    def question(self, lower: Floats, upper: Floats, start: Floats, warm: Any) -> Question:
        convex = self.is_convex(lower, upper)
        only_here = convex and not self.job.prepared.convex
        certifier = self._certifier_once_fixed if only_here else self._certifier
        self.relaxation.deadline = self.limits.deadline
        cutoff = self.incumbents.cutoff if convex else math.inf
        return Question(lower, upper, start, warm, certifier, convex, cutoff)
