"""The models that state a problem's logic with Booleans and linear rows.

Each adds variables to those of another model. Every feasible point of that one extends to one of
its own with the same value, and none of its own points is better than the one that it extends.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from bbbx.model._look_ups import LookUps
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES, IS_JUMP
from bbbx.operators._operator import Op
from bbbx.presolve._at_zero import off_edges
from bbbx.presolve._boxes import tighten_bounds
from bbbx.presolve._postsolve import ABSENT
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve.logic._builder import ModelBuilder, bounded_model
from bbbx.presolve.logic._cases import Cases, choose_complements
from bbbx.presolve.logic._curves import link_curves, with_ranges
from bbbx.presolve.logic._tables import has_steps, link_tables, read_tables, tabulate
from bbbx.tape._recurrence import is_long_recurrence
from bbbx.tape._rewriting import dependent


class Tabulator:
    """The formulations of an instance's tables and curves.

    One that is read from the trace starts again from the user's model: of all that the earlier
    presolvers did, it keeps only the box.
    """

    def __init__(self, plain: PresolvedModel, context: Context) -> None:
        self._plain, self._context, self._given = plain, context, bounded_model(plain)
        self._deadline, instance = context.deadline, context.instance
        box = plain.postsolve.backward_box(self._given.lower, self._given.upper)
        self._finder = instance.look_ups(*box, self._deadline)
        self._known: dict[bool, PresolvedModel | None] = {}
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

    def greedy(self) -> PresolvedModel | None:
        """The tightest: each function of a look-up alone is a table too."""
        return self._formulation(greedy=True)

    def literal(self) -> PresolvedModel | None:
        """The functions are as the user wrote them, in the values that are looked up."""
        greedy = self.greedy()
        return self._formulation(greedy=False) if self._greed_matters else greedy

    def for_search_without_convexity(self) -> PresolvedModel | None:
        greedy = self.greedy()
        if greedy and _is_on_tape(greedy.model):
            return None if _decides_jump(greedy) else greedy
        sloped = None if _is_on_tape(self._given) else self._finder.with_slopes()
        return tighten_bounds(PresolvedModel.as_given(sloped), self._context) if sloped else None

    def _formulation(self, greedy: bool) -> PresolvedModel | None:
        if greedy not in self._known:
            self._known[greedy] = self._look_ups and self._linked(self._look_ups, greedy)
        return self._known[greedy]

    def _linked(self, found: LookUps, greedy: bool) -> PresolvedModel | None:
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
        is_from_trace, original = found.model is not self._given, self._context.instance.model
        base = PresolvedModel.as_given(original) if is_from_trace else self._plain
        return builder.finish(base, self._context, evaluator)


def in_cases(
    form: PresolvedModel, functions: Sequence[int], thorough: bool, context: Context
) -> PresolvedModel | None:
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
    builder = ModelBuilder(bounded_model(form))
    if has_complements := not thorough and choose_complements(builder):
        functions = range(1, len(builder.functions))
    if not (Cases(builder, thorough).split(functions) or has_complements):
        return None
    return builder.finish(form, context)


def _is_on_tape(model: Model) -> bool:
    return not model.evaluator.value_program.callback


def _decides_jump(form: PresolvedModel) -> bool:
    """Whether an added real variable is beneath a jump, which its last digits could then decide."""
    program = form.model.evaluator.value_program
    added = np.flatnonzero((form.postsolve.records[-1].sources == ABSENT) & ~form.model.integer)
    return bool(dependent(program, added)[program.first :][IS_JUMP[program.code[:, 0]]].any())
