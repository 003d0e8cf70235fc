"""Indicators and either-or: a row is split into cases, each of which Booleans switch on.

A case g ≤ 0 becomes g ≤ M·(the number of its conditions that fail), where M is the most that g can
be in the box. A row is left alone if a case has no such M, or may be undefined.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from bbbx.base._tolerances import FEASIBILITY, LARGEST_BOUND, ROUNDINGS_OF_DATA, ULP
from bbbx.interval._expressions import LEAF
from bbbx.operators._catalogue import IS_JUMP
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve.logic._builder import Function, ModelBuilder

_MOST_GATES = 3  # Booleans by which one row is split
_MOST_CASES = 64  # of one row


class _Case(NamedTuple):
    node: int
    #: Nodes that are 0 if a condition holds, and 1 if not.
    failures: tuple[int, ...] = ()


class Cases:
    """Splits the rows of a builder at each `where` that Booleans decide.

    With `thorough`, it also splits at products with a Boolean, and adds Booleans for either-or.
    Those pay only where the whole model becomes convex.
    """

    def __init__(self, builder: ModelBuilder, thorough: bool) -> None:
        self._builder, self._graph, self._thorough = builder, builder.graph, thorough
        self._choices: dict[tuple[int, float], list[tuple[int, int]]] = {}

    def split(self, numbers: Iterable[int]) -> bool:
        """Rewrite these functions. Say whether that worked for any or, if thorough, for all."""
        builder, rewritten = self._builder, {}
        for number in numbers:
            function = builder.functions[number]
            if rows := (self._row(function) if number else None) or self._by_terms(function):
                rewritten[number] = rows
            elif self._thorough:
                return False
        parts = (rewritten.get(k, [function]) for k, function in enumerate(builder.functions))
        builder.functions = [function for part in parts for function in part]
        builder.has_cases |= bool(rewritten)
        return bool(rewritten)

    def _row(self, function: Function) -> list[Function] | None:
        graph, node = self._graph, function.node
        if len(self._gates(node)) > _MOST_GATES:
            return None
        sides = []
        if function.upper < math.inf:
            sides.append(self._minus(node, function.upper))
        if function.lower > -math.inf:
            sides.append(graph.apply(Op.NEG, self._minus(node, function.lower)))
        cases = [case for side in sides for case in self._cases(_Case(side))]
        if len(cases) > _MOST_CASES or not any(case.failures for case in cases):
            return None
        rows = []
        for node, failures in cases:
            most = graph.high[node]
            if failures and (graph.flags[node] & MAYBE_NAN or not most < LARGEST_BOUND):
                return None
            if any(IS_JUMP[graph.code[n][0]] for n in graph.beneath(node) & self._builder.rounded):
                return None  # a rounding decides the case
            for failure in failures:
                node = graph.apply(Op.SUB, node, self._times(max(most, 0.0), failure))
            if most > ROUNDINGS_OF_DATA * ULP or not failures:  # or else it holds throughout
                rows.append(Function(node, -math.inf, 0.0, function.origin))
        return rows or [Function(graph.constant(0.0), -math.inf, 0.0, function.origin)]

    def _cases(self, case: _Case) -> list[_Case]:
        builder, graph, (node, failures) = self._builder, self._graph, case
        if gates := self._gates(node):
            gate = min(gates)
            options = [
                (gate, graph.constant(1.0), self._not(gate)),
                (gate, graph.constant(0), gate),
            ]
        elif self._thorough and len(terms := self._either_terms(node, 1.0)) == 1:
            ((term, sign),) = terms
            options = [(term, *option) for option in self._choose(term, sign)]
        else:
            return [case]
        cases: list[_Case] = []
        for old, new, failure in options:
            if len(cases) <= _MOST_CASES:
                part = builder.replaced([node], {old: new})[0]
                cases += self._cases(_Case(part, (*failures, failure)))
        return cases

    def _gates(self, top: int, products: bool = True) -> set[int]:
        """The Booleans that decide a `where`, or are a factor of a term."""
        graph = self._graph
        nodes = [graph.code[n][1] for n in graph.beneath(top) if graph.code[n][0] == Op.SELECT]
        gates = {gate for node in nodes for gate in self._booleans_behind(node)}
        if self._thorough and products:
            for term in graph.sum_of(top).terms:
                op, a, b, _ = graph.code[term]
                factors = [self._booleans_behind(a), self._booleans_behind(b)] * (op == Op.MUL)
                gates |= min(filter(None, factors), key=len, default=set())
        return gates

    def _booleans_behind(self, top: int) -> set[int]:
        """The variables of a node if they are all Booleans, and otherwise none."""
        graph = self._graph
        leaves = {node for node in graph.beneath(top) if graph.code[node][0] == LEAF}
        return leaves if all(map(self._builder.is_boolean, leaves)) else set()

    def _either_terms(self, top: int, sign: float) -> list[tuple[int, float]]:
        """The terms that are the least of some pieces, in the direction that counts."""
        graph, found = self._graph, []
        for term, factor in graph.sum_of(top).terms.items():
            side, op = math.copysign(1.0, sign * factor), graph.code[term][0]
            is_least = op == Op.MIN if side > 0.0 else op in (Op.MAX, Op.ABS)
            if is_least and not graph.flags[term] & MAYBE_NAN:
                found.append((term, side))
        summands = self._summands(top) if found else set()
        return [(term, side) for term, side in found if term in summands]

    def _summands(self, top: int) -> set[int]:
        """The terms of a sum that stand on the tape as they are, and within no other term."""
        graph = self._graph
        terms = graph.sum_of(top).terms.keys()
        operands = (
            r for term in terms if graph.code[term][0] != LEAF for r in graph.code[term][1:]
        )
        return (terms & graph.beneath(top)) - graph.beneath(*operands)

    def _choose(self, term: int, sign: float) -> list[tuple[int, int]]:
        """The pieces of a term, each with the failure of a new condition that chooses it."""
        if (term, sign) in self._choices:
            return self._choices[term, sign]
        builder, graph, pieces = self._builder, self._graph, self._pieces(term)
        booleans, rest = [], graph.constant(1.0)
        for piece in pieces if len(pieces) > 2 else pieces[:1]:
            is_first_best = graph.apply(Op.MUL, rest, graph.apply(Op.EQ, piece, term))
            booleans.append(builder.leaf(0.0, 1.0, integer=True, definition=is_first_best))
            rest = graph.apply(Op.SUB, rest, is_first_best)
        failures = list(map(self._not, booleans))
        if len(pieces) > 2:
            builder.add_row(map(builder.variable_of.__getitem__, booleans), [1] * len(pieces), 1, 1)
        options = list(zip(pieces, [*failures, booleans[0]], strict=False))
        return self._choices.setdefault((term, sign), options)

    def _pieces(self, term: int) -> list[int]:
        graph, pieces, stack = self._graph, [], [term]
        op, a, _, _ = graph.code[term]
        if op == Op.ABS:
            return [a, graph.apply(Op.NEG, a)]
        while stack:
            node = stack.pop()
            if graph.kind[node] and graph.code[node][0] == op:
                stack += graph.code[node][2:0:-1]
            else:
                pieces.append(node)
        return pieces

    def _by_terms(self, function: Function) -> list[Function] | None:
        """Give each logical term of a sum a variable, and a row to split.

        The bound from such rows is poor for a term that is nonlinear in several variables.
        """
        builder, graph = self._builder, self._graph
        if not self._thorough:
            return None
        is_objective = (function.lower, function.upper) == (-math.inf, math.inf)
        signs = [1.0] * (function.upper < math.inf or is_objective)
        signs += [-1.0] * (function.lower > -math.inf)
        either = {term for sign in signs for term, _ in self._either_terms(function.node, sign)}
        image, rows, summands = {}, [], self._summands(function.node)
        for term, factor in graph.sum_of(function.node).terms.items():
            if term not in either and not self._gates(term, products=False):
                continue
            low, high = graph.low[term], graph.high[term]
            if term not in summands or not max(-low, high) < LARGEST_BOUND:
                return None
            image[term] = builder.leaf(low, high, integer=False, definition=term)
            sides = [sign * factor > 0.0 for sign in signs]
            bounds = 0.0 if False in sides else -math.inf, 0.0 if True in sides else math.inf
            excess = graph.apply(Op.SUB, term, image[term])
            cases = self._row(Function(excess, *bounds, function.origin))
            if cases is None or not all(self._is_separable(case.node) for case in cases):
                return None
            rows += cases
        if not image:
            return None
        return [function._replace(node=builder.replaced([function.node], image)[0]), *rows]

    def _is_separable(self, top: int) -> bool:
        graph = self._graph
        return all(
            sum(graph.code[node][0] == LEAF for node in graph.beneath(term)) <= 1
            for term in graph.sum_of(top).terms
        )

    def _not(self, boolean: int) -> int:
        return self._graph.apply(Op.SUB, self._graph.constant(1.0), boolean)

    def _times(self, factor: float, node: int) -> int:
        return self._graph.apply(Op.MUL, self._graph.constant(factor), node)

    def _minus(self, node: int, amount: float) -> int:
        return self._graph.apply(Op.SUB, node, self._graph.constant(amount)) if amount else node


def choose_complements(builder: ModelBuilder) -> bool:
    """Rewrite each row min(a, b) ≤ 0 in which a is a variable's distance from its bound, if any.

    Splitting ranges would only creep up on the two axes, and never end where they are unbounded. So
    a new Boolean chooses which of a and b is at most 0, in two indicator rows that need no bounds.
    """
    before = len(builder.functions)
    builder.functions[1:] = [row for each in builder.functions[1:] for row in _sides(builder, each)]
    builder.has_cases |= len(builder.functions) > before
    return len(builder.functions) > before


def _sides(builder: ModelBuilder, function: Function) -> list[Function]:
    graph = builder.graph
    total = graph.sum_of(function.node)
    is_at_most_zero = (function.lower, function.upper) == (-math.inf, total.constant)
    if not is_at_most_zero or total.remainder or len(total.terms) != 1:
        return [function]
    ((term, factor),) = total.terms.items()
    op, a, b, _ = graph.code[term]
    if op != Op.MIN or factor <= 0.0 or not (_is_distance(builder, a) or _is_distance(builder, b)):
        return [function]
    boolean = builder.leaf(0.0, 1.0, integer=True, definition=graph.apply(Op.LE, a, b))
    is_on, zero = graph.apply(Op.LT, graph.constant(0.5), boolean), graph.constant(0.0)
    a, b = (graph.apply(Op.MUL, graph.constant(factor), piece) for piece in (a, b))
    nodes = graph.apply(Op.SELECT, is_on, a, zero), graph.apply(Op.SELECT, is_on, zero, b)
    return [Function(node, -math.inf, 0.0, function.origin) for node in nodes]


def _is_distance(builder: ModelBuilder, node: int) -> bool:
    terms = builder.graph.sum_of(node).terms.keys()
    is_of_one_variable = len(terms) == 1 and terms <= builder.variable_of.keys()
    return is_of_one_variable and builder.graph.low[node] >= -2.0 * FEASIBILITY
