"""Restate, for the time of writing, what Pyomo's .nl writer would lose of a model.

The writer keeps one ordered set for each variable, and drops the members that are fixed or in no
row. It takes no complementarity, and moves nonlinear objectives to the front.
"""

import contextlib
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.errors import ApplicationError
from pyomo.core.expr import replace_expressions
from pyomo.core.kernel import block, constraint, sos, variable
from pyomo.environ import (
    Block,
    ConcreteModel,
    Constraint,
    Objective,
    SOSConstraint,
    Suffix,
    TransformationFactory,
    Var,
    is_fixed,
    value,
)
from pyomo.mpec import Complementarity

_log = logging.getLogger("bbbx")


class _OrderedSet(NamedTuple):
    name: str
    level: int
    weighted: Sequence[tuple[Any, float]]


class Additions:
    """Variables, rows, and sets that share no member, on a block within the model."""

    def __init__(self, model: Any, stack: contextlib.ExitStack) -> None:
        self._model, self._stack, self._block = model, stack, None
        self._is_kernel = isinstance(model, block.IBlock)
        #: What has been added.
        self.components = ComponentSet()
        #: The members of the sets, which the file needs even if no row has them.
        self.members = ComponentSet()
        #: Rows that the file must mark as complementarities, each with its variable.
        self.pairs: list[tuple[Any, Any]] = []

    def variable(self, name: str, lower: Any = None, upper: Any = None, start: Any = None) -> Any:
        new = self._add(name, variable.variable() if self._is_kernel else Var())
        new.lb, new.ub, new.value = lower, upper, start
        return new

    def equality(self, name: str, residual: Any) -> None:
        self._row(name, (0.0, residual, 0.0))

    def pair(self, name: str, first: Any, second: Any) -> None:
        """Of two variables whose lower bound is 0, one is at that bound."""
        self.pairs.append((self._row(name, second >= 0.0), first))

    def ordered_set(self, name: str, level: int, members: Sequence[Any]) -> None:
        own = [self._member(name, member) for member in members]
        if self._is_kernel:
            self._add(name, sos.sos(own, level=level))
        else:
            self._add(name, SOSConstraint(rule=lambda _: own, sos=level))

    def _member(self, name: str, member: Any) -> Any:
        """The variable itself, or a stand-in if it is fixed or already in a set."""
        if member.fixed:
            at = value(member)
            member = self.variable(f"{name} member", at, at, at)
        elif member in self.members:
            # It has no bounds, which would take a part of the original's reduced cost.
            original, member = member, self.variable(f"{name} member", start=member.value)
            self.equality(f"{name} link", member - original)
        self.members.add(member)
        return member

    def _row(self, name: str, relation: Any) -> Any:
        kind = constraint.constraint if self._is_kernel else Constraint
        return self._add(name, kind(expr=relation))

    def _add(self, name: str, component: Any) -> Any:
        if self._block is None:
            self._block = block.block() if self._is_kernel else Block()
            place = "bbbx"
            while hasattr(self._model, place):
                place += "_"
            setattr(self._model, place, self._block)
            self._stack.callback(delattr, self._model, place)
        setattr(self._block, f"{name} {len(self.components)}", component)
        self.components.add(component)
        return component


@contextlib.contextmanager
def restated(model: Any) -> Iterator[Additions]:
    """Within this the writer keeps all of the model. After it, the model is as it was."""
    with contextlib.ExitStack() as stack:

        def set_aside(components: Sequence[Any]) -> None:
            for component in components:
                stack.callback(component.activate)
                component.deactivate()

        conditions = _active(model, Complementarity)
        for owner in ComponentSet(model.component_objects(Complementarity, active=True)):
            # As a plain block it shows the writer whatever the user has put inside it.
            reclassify = owner.parent_block().reclassify_component_type
            reclassify(owner, Block)
            stack.callback(reclassify, owner, Complementarity)

        objectives = _active(model, Objective)
        if len(objectives) > 1:
            first = objectives[0].name
            _log.warning("bbbx: of %d objectives the first is used: %s.", len(objectives), first)
        declared = _active(model, SOSConstraint)
        marks = {name: _exported(model, name) for name in ("sosno", "ref")}
        sets = [_OrderedSet(each.name, each.level, _weighted(each)) for each in declared]
        sets += _marked_sets(*map(_by_variable, marks.values()))
        set_aside([*objectives[1:], *declared, *marks["sosno"], *marks["ref"]])

        additions = Additions(model, stack)
        for each in sets:
            if len(each.weighted) > each.level:
                additions.ordered_set(each.name, each.level, _in_order(each))
        for condition in conditions:
            _add_condition(additions, condition.name, _condition_of(condition))
        yield additions


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True))


def _weighted(declared: Any) -> list[tuple[Any, float]]:
    return list(declared.items() if isinstance(declared, sos.ISOS) else declared.get_items())


def _exported(model: Any, name: str) -> list[Any]:
    suffixes = model.component_objects(Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.local_name == name and suffix.export_enabled()]


def _by_variable(suffixes: Sequence[Any]) -> ComponentMap:
    """An outer block's value counts before an inner one's, and an entry's before its array's."""
    given = [item for suffix in reversed(suffixes) for item in suffix.items()]
    values = ComponentMap()
    for key, number in sorted(given, key=lambda item: item[0].is_variable_type()):
        if key.is_variable_type():
            values[key] = number
        elif key.ctype is Var:
            values.update((entry, number) for entry in key.values())
    return values


def _marked_sets(numbers: ComponentMap, weights: ComponentMap) -> list[_OrderedSet]:
    """The sets that are given as in AMPL, where a negative number marks one of type 2."""
    groups = defaultdict(list)
    for member, number in numbers.items():
        groups[value(number)].append((member, weights.get(member, 0.0)))
    return [_OrderedSet(f"sosno {n}", 1 if n > 0 else 2, group) for n, group in groups.items() if n]


def _in_order(each: _OrderedSet) -> list[Any]:
    if each.level > 2:
        raise ApplicationError(
            f"bbbx: error: the special ordered set {each.name} is of type {each.level}, "
            "and bbbx takes the types 1 and 2."
        )
    ranked = sorted(each.weighted, key=lambda item: value(item[1]))
    for (first, weight), (second, following) in itertools.pairwise(ranked):
        if each.level == 2 and value(weight) == value(following):
            raise ApplicationError(
                f"bbbx: error: in the special ordered set {each.name}, {first.name} and "
                f"{second.name} have the same weight {value(weight):g}, so their order is not "
                "clear. Give each member a weight of its own."
            )
    return [member for member, _ in ranked]


class _Condition(NamedTuple):
    """lower ≤ body ≤ upper, where a limit of None is infinite.

    The partner is 0, but may be more at the lower limit, or less at the upper.
    """

    lower: Any
    body: Any
    upper: Any
    partner: Any


def _condition_of(component: Any) -> _Condition:
    """What a `Complementarity` states, in the variables of its model.

    Pyomo shows that only by transforming it, so a copy is read.
    """
    copies: dict[int, Any] = {}
    try:
        parts = _from_standard_form(_copy(component, copies))
    except RuntimeError:  # the standard form takes only a range between constants
        parts = _from_disjunction(_copy(component, copies := {}), component.name)
    inner = {id(copies[id(v)]): v for v in component.component_data_objects(Var)}
    if not inner:
        return parts
    return _Condition(*(replace_expressions(part, inner) for part in parts))


def _copy(component: Any, copies: dict[int, Any]) -> Any:
    """A model whose `pair` is the same condition, and holds nothing else."""
    clone, scratch = component.clone(copies), ConcreteModel()
    for inner in list(clone.component_objects(descend_into=False)):
        clone.del_component(inner)
    scratch.pair = Complementarity([0])
    scratch.pair[0].transfer_attributes_from(clone)
    return scratch


def _from_standard_form(scratch: Any) -> _Condition:
    """The form is a row `c` that complements a variable `v`, which the row `ve` defines."""
    (form := scratch.pair[0]).to_standard_form()
    sides = form.c.expr.args
    if form.component("v") is None:  # an equality, beside which the other half says nothing
        return _Condition(None, 0.0, None, sides[0] - sides[1])
    partner = sides[1] if len(sides) == 3 else sides[1] - sides[0]
    return _Condition(form.v.lb, form.ve.expr.args[1], form.v.ub, partner)


def _from_disjunction(scratch: Any, name: str) -> _Condition:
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
    return _Condition(lower, body, upper, inside.c1.expr.args[0])


def _add_condition(additions: Additions, name: str, condition: _Condition) -> None:
    """At each limit, either the distance from it or the partner's part of that sign is 0."""
    lower, body, upper, rest = condition
    for word, sign, limit in (("lower", 1.0, lower), ("upper", -1.0, upper)):
        if limit is None or (is_fixed(limit) and value(limit) == -sign * math.inf):
            continue
        label, gap = f"{name} ({word})", sign * (body - limit)
        distance = additions.variable(f"{label} distance", 0.0, start=_start(gap))
        part = additions.variable(f"{label} part", 0.0, start=_start(sign * condition.partner))
        additions.equality(label, distance - gap)
        additions.pair(label, distance, part)
        rest = rest - sign * part
    additions.equality(name, rest)


def _start(expression: Any) -> float | None:
    """The positive part of its value at the variables' values, if it has one."""
    with contextlib.suppress(ArithmeticError, TypeError, ValueError):
        return max(float(value(expression, exception=False)), 0.0)
    return None
