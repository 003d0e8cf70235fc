"""The limits of a search, and the way from an instance to its spec."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._collector import collector_paused
from bbbx.base._errors import OutOfTime
from bbbx.base._fork import require_xla
from bbbx.compiled._deadline import Clock, is_past
from bbbx.interval._jumps import Jumps
from bbbx.plugins._naming import Naming
from bbbx.plugins._registry import Plugin
from bbbx.presolve._prepare import prepare
from bbbx.presolve._presolved import PresolvedModel
from bbbx.problem._instance import Instance, Statement, state
from bbbx.problem._problem import Problem
from bbbx.search.state._limits import Limits
from bbbx.search.state._options import Options, check_amount, check_count
from bbbx.search.state._spec import SearchSpec
from bbbx.tracing.to_jax._function import GraphFunction


def checked_limits(time_limit: float | None, node_limit: int | None) -> Limits:
    return Limits(
        math.inf if time_limit is None else check_amount("time_limit", time_limit),
        math.inf if node_limit is None else check_count("node_limit", node_limit, least=0),
    )


def traced(problem: Problem, args: Any, retrace: bool, clock: Clock) -> Statement:
    """A model from an .nl file runs without XLA, so it can be solved even after a fork."""
    if isinstance(problem, Problem) and not isinstance(problem.objective, GraphFunction):
        require_xla()
    statement = state(problem, args, retrace, clock)
    if not statement.is_read_from_file:
        require_xla()
    return statement


def make_spec(
    instance: Instance,
    declared: bool | None,
    start: Floats | None,
    options: Options,
    plugins: tuple[Plugin, Plugin, Plugin, Plugin],
    limits: Limits,
) -> SearchSpec:
    model = instance.model
    presolved, jumps = presolve(instance, declared, options, limits)
    if start is None:
        start = np.clip(np.zeros(model.size), model.lower, model.upper)
    naming = Naming(instance.names, instance.own)
    backend, criterion, ranker, splitter = (plugin._replace(naming=naming) for plugin in plugins)
    start = presolved.postsolve.forward(start)
    return SearchSpec(
        model,
        presolved,
        instance.check,
        start,
        options,
        backend,
        criterion,
        ranker,
        splitter,
        jumps,
    )


def presolve(
    instance: Instance, declared: bool | None, options: Options, limits: Limits
) -> tuple[PresolvedModel, Jumps | None]:
    """The model for the search, and the jumps that a rounding may decide."""
    presolved, jumps = _prepare(instance, declared, options, limits), instance.jumps()
    box = presolved.postsolve.backward_box(presolved.model.lower, presolved.model.upper)
    if jumps and not (jumps.are_modelled and jumps.allow_presolve(*box)):
        reason = "rounding changes the functions, in float32 or before a floor or another jump"
        presolved = replace(
            _prepare(instance, declared=False, options=options, limits=limits), reason=reason
        )
    return presolved, jumps


def _prepare(
    instance: Instance, declared: bool | None, options: Options, limits: Limits
) -> PresolvedModel:
    """A compile puts off the deadline, so a presolve that gave up during one is done again."""
    while True:
        deadline = limits.deadline
        with contextlib.suppress(OutOfTime), collector_paused():
            presolved = prepare(
                instance,
                declared=declared,
                implied_bounds=options.features.implied_bounds,
                qcr=options.features.qcr,
                shift=options.shift,
                deadline=deadline,
            )
            if not is_past(deadline):
                return presolved
        if is_past(limits.deadline):
            raise OutOfTime
