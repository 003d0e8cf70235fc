"""What a `Complementarity` states. Pyomo shows that only by transforming it, so a copy is read."""

from typing import Any, NamedTuple

from pyomo.core.expr import replace_expressions
from pyomo.environ import ConcreteModel, TransformationFactory, Var
from pyomo.mpec import Complementarity


class Condition(NamedTuple):
    """lower ≤ body ≤ upper, where a limit of None is infinite.

    The partner is 0, but may be more at the lower limit, or less at the upper.
    """

    lower: Any
    body: Any
    upper: Any
    partner: Any


def condition_of(component: Any) -> Condition:
    """The parts are expressions in the variables of the component's model."""
    copies: dict[int, Any] = {}
    try:
        parts = _from_standard_form(_copy(component, copies))
    except RuntimeError:  # the standard form takes only a range between constants
        parts = _from_disjunction(_copy(component, copies := {}), component.name)
    inner = {id(copies[id(v)]): v for v in component.component_data_objects(Var)}
    if not inner:
        return parts
    return Condition(*(replace_expressions(part, inner) for part in parts))


def _copy(component: Any, copies: dict[int, Any]) -> Any:
    """A model whose `pair` is the same condition, and holds nothing else."""
    clone, scratch = component.clone(copies), ConcreteModel()
    for inner in list(clone.component_objects(descend_into=False)):
        clone.del_component(inner)
    scratch.pair = Complementarity([0])
    scratch.pair[0].transfer_attributes_from(clone)
    return scratch


def _from_standard_form(scratch: Any) -> Condition:
    """The form is a row `c` that complements a variable `v`, which the row `ve` defines."""
    (form := scratch.pair[0]).to_standard_form()
    sides = form.c.expr.args
    if form.component("v") is None:  # an equality, beside which the other half says nothing
        return Condition(None, 0.0, None, sides[0] - sides[1])
    partner = sides[1] if len(sides) == 3 else sides[1] - sides[0]
    return Condition(form.v.lb, form.ve.expr.args[1], form.v.ub, partner)


def _from_disjunction(scratch: Any, name: str) -> Condition:
    """Of a range's three cases, the last has the range itself, and the partner at 0."""
    try:
        TransformationFactory("mpec.simple_disjunction").apply_to(scratch)
    except RuntimeError as error:
        raise RuntimeError(
            f"the complementarity {name} must have exactly two finite bounds: one in each half, "
            "or both in one."
        ) from error
    inside = scratch.pair[0].expr3
    lower, body, upper = inside.c0.expr.args
    return Condition(lower, body, upper, inside.c1.expr.args[0])
