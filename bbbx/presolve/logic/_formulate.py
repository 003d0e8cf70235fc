"""The models that state a problem's logic with Booleans and linear rows.

Each has the user's variables first. Every feasible point of the user's extends to one of its own
with the same value, and none of its own points is better than the user's point that it begins with.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbbx.interval._sources import NONE, SEVERAL, sole_sources
from bbbx.model._look_ups import LookUps
from bbbx.model._model import Model
from bbbx.model._ordered_sets import OrderedSet
from bbbx.operators._catalogue import CHOICES, IS_JUMP
from bbbx.operators._operator import Op
from bbbx.presolve._at_zero import off_edges
from bbbx.presolve._boxes import Box
from bbbx.presolve.logic._builder import Extension, ModelBuilder
from bbbx.presolve.logic._cases import Cases
from bbbx.presolve.logic._complements import choose_complements
from bbbx.presolve.logic._curves import link_curves, with_ranges
from bbbx.presolve.logic._sets import link_sets
from bbbx.presolve.logic._tables import has_steps, link_tables, read_tables, tabulate
from bbbx.tape._recurrence import is_long_recurrence

if TYPE_CHECKING:
    from bbbx.problem._instance import Instance


class Formulation(NamedTuple):
    model: Model
    #: To be applied in turn to a point of the user's.
    extensions: tuple[Extension, ...] = ()


class Tabulator:
    """The formulations of an instance's tables and curves."""

    def __init__(self, instance: Instance, form: Formulation, tight: Box, deadline: float) -> None:
        self._given, self._deadline = _within(form.model, tight), deadline
        self._extensions, size = form.extensions, instance.model.size
        self._finder = instance.look_ups(
            self._given.lower[:size], self._given.upper[:size], deadline
        )
        self._known: dict[bool, Formulation | None] = {}
        self._has_curves, self._greed_matters = instance.has_curves, False

    @cached_property
    def _look_ups(self) -> LookUps | None:
        """What the tape does not show has to be found in the trace."""
        given, finder = self._given, self._finder
        if self._has_curves and (found := finder.as_variables(with_curves=True)):
            model = with_ranges(found.model, found.curves) if _is_on_tape(found.model) else None
            if model is not None:
                return found._replace(model=off_edges(model, self._deadline))
        if _is_on_tape(given):
            return LookUps(given, [], []) if has_steps(given) else None
        found = finder.as_variables(with_curves=False)
        return found and found._replace(model=off_edges(found.model, self._deadline))

    def greedy(self) -> Formulation | None:
        """The tightest: each function of a look-up alone is a table too."""
        return self._formulation(greedy=True)

    def literal(self) -> Formulation | None:
        """The functions are as the user wrote them, in the values that are looked up."""
        greedy = self.greedy()
        return self._formulation(greedy=False) if self._greed_matters else greedy

    def for_search_without_convexity(self) -> Formulation | None:
        greedy = self.greedy()
        if greedy and _is_on_tape(greedy.model):
            return None if _decides_jump(greedy.model, self._given.size) else greedy
        sloped = None if _is_on_tape(self._given) else self._finder.with_slopes()
        return None if sloped is None else Formulation(sloped)

    def _formulation(self, greedy: bool) -> Formulation | None:
        if greedy not in self._known:
            self._known[greedy] = self._look_ups and self._linked(self._look_ups, greedy)
        return self._known[greedy]

    def _linked(self, found: LookUps, greedy: bool) -> Formulation | None:
        builder, tables = ModelBuilder(found.model), found.tables
        before = list(builder.functions)
        if builder.is_on_tape:
            tables, has_gone_further = tabulate(builder, tables, greedy)
            self._greed_matters |= has_gone_further
        if not (tables or found.curves or builder.functions != before):
            return None
        builder.steps.append(partial(read_tables, tables, builder.lower))
        if not link_tables(builder, tables):
            return None
        link_curves(builder, found.curves)
        evaluator = None
        if not builder.is_on_tape:
            wider = self._finder.as_variables(False, spare=len(builder.lower) - found.model.size)
            evaluator = wider and wider.model.evaluator
        model, extension = builder.finish(self._deadline, evaluator)
        earlier = self._extensions if found.model is self._given else ()  # or it is from the trace
        return Formulation(model, (*earlier, extension))


def in_cases(
    form: Formulation, tight: Box, functions: Sequence[int], thorough: bool, deadline: float
) -> Formulation | None:
    """The model with these functions split into cases. If `thorough`, all of them or none."""
    model = form.model
    ops, has_integers = model.evaluator.value_program.code[:, 0], bool(model.integer.any())
    if thorough:
        has_logic = has_integers or bool(np.isin(ops, CHOICES).any())
    else:
        has_logic = (has_integers and Op.SELECT in ops) or Op.MIN in ops
    if not (functions and has_logic and _is_on_tape(model)):
        return None
    if is_long_recurrence(model.evaluator.value_program):
        return None
    builder = ModelBuilder(_within(model, tight))
    if has_complements := not thorough and choose_complements(builder):
        functions = range(1, len(builder.functions))
    if not (Cases(builder, thorough).split(functions) or has_complements):
        return None
    return _finished(form, builder, deadline)


def with_linear_sets(
    form: Formulation, tight: Box, sets: Sequence[OrderedSet], deadline: float
) -> Formulation | None:
    """The model with linear rows for its bounded special ordered sets, if it has any."""
    if not (sets and _is_on_tape(form.model)):
        return None
    builder = ModelBuilder(_within(form.model, tight))
    return _finished(form, builder, deadline) if link_sets(builder, sets, tight) else None


def _finished(form: Formulation, builder: ModelBuilder, deadline: float) -> Formulation:
    model, extension = builder.finish(deadline)
    return Formulation(model, (*form.extensions, extension))


def _is_on_tape(model: Model) -> bool:
    return not model.evaluator.value_program.callback


def _within(model: Model, tight: Box) -> Model:
    """The model on the box from which tables and big Ms are derived."""
    matters = model.integer | model.evaluator.nonlinear
    lower, upper = (
        np.where(matters | np.isinf(given), implied, given)
        for given, implied in zip((model.lower, model.upper), tight, strict=True)
    )
    return replace(model, lower=lower, upper=upper)


def _decides_jump(model: Model, size: int) -> bool:
    """Whether an added real variable is beneath a jump, which its last digits could then decide."""
    program = model.evaluator.value_program
    is_added = (np.arange(model.size) >= size) & ~model.integer
    sources = sole_sources(program, np.where(is_added, SEVERAL, NONE))[program.first :]
    return bool((sources[IS_JUMP[program.code[:, 0]]] != NONE).any())
