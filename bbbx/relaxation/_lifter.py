"""Write the functions of a tape as affine forms in the columns of a builder.

At a feasible point, each column equals its node wherever that is a number. A NaN can only be in a
branch that is not taken, or under a comparison. In the first case the operand is clamped to the
function's domain, so that the column has some value. In the second the result is opaque: all that
is known of it is its range on the tape.
"""

import math

from bbbx.interval._expressions import LEAF, VARYING
from bbbx.operators._catalogue import COMPARISONS, JUMPS, OPERATORS, SMOOTH
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.relaxation._builder import ONE, Affine, FactorableBuilder, combine
from bbbx.relaxation._graph import Graph

_ORDINARY = 1e150  # Beyond this, a range on the graph comes from a pole or an overflow.


class Lifter:
    def __init__(self, tape: Graph, builder: FactorableBuilder, finite: list[int]) -> None:
        """`finite` lists the outputs that cannot be infinite at a feasible point."""
        graph = self.graph = tape.expressions
        self._tape, self._builder = tape, builder
        #: The nodes of the opaque columns.
        self.opaque: dict[int, int] = {}
        self.forms: dict[int, Affine] = {}
        order = tape.operands_first
        #: The nodes that are numbers at every feasible point, since their NaN reaches an output.
        self.strict = set(graph.outputs)
        self._finite = set(finite)
        for node in reversed(order):
            if node in self._finite and graph.kind[node] and self._keeps_infinity(node):
                self._finite.update(tape.operands(node))
            if node in self.strict and not self._absorbs_nan(node):
                self.strict.update(tape.operands(node))
        for node in order:
            self.forms[node] = self._form(node)

    def _is_sum(self, node: int) -> bool:
        return self._tape.as_sum(node) is not None

    def _keeps_infinity(self, node: int) -> bool:
        return self._is_sum(node) or self.graph.code[node][0] in (Op.MUL, Op.SQUARE, Op.LOG, Op.ABS)

    def _absorbs_nan(self, node: int) -> bool:
        op, _, b, _ = self.graph.code[node]
        if op == LEAF or not self.graph.kind[node] or self._is_sum(node):
            return False
        is_plain_power = op == Op.POW and not self.graph.kind[b] and self.graph.low[b] != 0.0
        return OPERATORS[op].absorbs_nan and not is_plain_power

    def _reads_sign_of_zero(self, node: int) -> bool:
        """Whether the end of an operand's range is a zero whose sign a column would lose."""
        graph = self.graph
        op, a, b, _ = graph.code[node]
        if op == Op.POW and not (graph.kind[b] or (graph.low[b] < 0.0 and graph.low[b] % 2 == 1)):
            return False
        operand = b if op == Op.DIV else a
        is_doubtful = graph.flags[operand] & MAYBE_MINUS_ZERO and graph.code[operand][0] != LEAF
        return op in (Op.DIV, Op.POW) and bool(is_doubtful) and node not in self._finite

    def _may_be_nan(self, node: int) -> bool:
        return bool(self.graph.flags[node] & MAYBE_NAN) and node not in self.strict

    def _is_ordinary(self, node: int) -> bool:
        return max(-self.graph.low[node], self.graph.high[node]) < _ORDINARY

    def _form(self, node: int) -> Affine:
        graph, builder = self.graph, self._builder
        op, a, b, c = graph.code[node]
        if not graph.kind[node]:
            return {ONE: graph.low[node]} if graph.low[node] else {}
        if op == LEAF:
            is_error = node >= builder.size  # a factor 1 ± δ
            return {builder.column(graph.low[node], graph.high[node]) if is_error else node: 1.0}
        if (total := self._tape.as_sum(node)) is not None:
            parts = ((weight, self.forms[term]) for term, weight in total.terms.items())
            form = combine([(total.constant, {ONE: 1.0}), *parts])
            return {builder.column_of(form): 1.0} if node in self._tape.closed else form
        deciding = (a,) if op == Op.SELECT else (a, b)
        if self._absorbs_nan(node) and any(map(self._may_be_nan, deciding)):
            return self._opaque(node)
        would_overflow = op in (Op.ADD, Op.SUB, Op.NEG)  # or it would have been opened
        if would_overflow or self._reads_sign_of_zero(node):
            return self._opaque(node)
        if op == Op.MUL:
            return self._product(a, b)
        if op == Op.DIV:
            return self._quotient(a, b)
        if op in (Op.SQUARE, Op.POW):
            return self._power(node, a, b)
        if op in COMPARISONS:
            return self._comparison(op, a, b)
        if op == Op.SELECT:
            return self._select(a, b, c)
        if op in (Op.MAX, Op.MIN):
            return self._extreme(op, a, b)
        if op in SMOOTH:
            return {builder.term(op, self._in_domain(node, a, *SMOOTH[op].domain)): 1.0}
        return {builder.term(op, self._column(a), self._column(b)): 1.0}

    def _column(self, node: int) -> int:
        return self._builder.column_of(self.forms[node])

    def _opaque(self, node: int) -> Affine:
        column = self._builder.column(integer=self.graph.code[node][0] in JUMPS)
        self.opaque[column] = node
        return {column: 1.0}

    def _in_domain(self, node: int, operand: int, low: float, high: float) -> int:
        builder, column = self._builder, self._column(operand)
        if self._may_be_nan(node):
            if low > -math.inf:
                column = builder.term(Op.MAX, column, builder.constant(low))
            if high < math.inf:
                column = builder.term(Op.MIN, column, builder.constant(high))
        return column

    def _factor(self, node: int) -> Affine:
        """A factor as one column times a number or, for a Boolean, also plus a number."""
        builder, form = self._builder, self.forms[node]
        columns = [j for j in form if j != ONE]
        if (
            len(columns) == 1
            and builder.is_boolean(columns[0])
            and math.isfinite(sum(form.values()))
        ):
            return form
        factor, column = builder.multiple_of(form)
        return {column: factor}

    def _product(self, a: int, b: int) -> Affine:
        builder = self._builder
        left, right = self._factor(a), self._factor(b)
        can_open = ONE not in left | right or (self._is_ordinary(a) and self._is_ordinary(b))
        if not (can_open and all(_is_safe(p * q) for p in left.values() for q in right.values())):
            left, right = {self._column(a): 1.0}, {self._column(b): 1.0}
        return builder.times(left, right)

    def _quotient(self, a: int, b: int) -> Affine:
        builder, graph = self._builder, self.graph
        (p, i), (q, j) = builder.multiple_of(self.forms[a]), builder.multiple_of(self.forms[b])
        top = p if graph.kind[a] else graph.low[a]
        if not _is_safe(top / q) or (q < 0.0 and graph.low[b] <= 0.0 <= graph.high[b]):
            return {builder.term(Op.DIV, self._column(a), self._column(b)): 1.0}
        return {builder.term(Op.DIV, i, j) if graph.kind[a] else builder.power(j, -1.0): top / q}

    def _power(self, node: int, a: int, b: int) -> Affine:
        builder, graph = self._builder, self.graph
        is_square = graph.code[node][0] == Op.SQUARE
        if not is_square and (graph.kind[b] == VARYING or not math.isfinite(graph.low[b])):
            if self._may_be_nan(node):
                return self._opaque(node)
            return {builder.term(Op.POW, self._column(a), self._column(b)): 1.0}
        exponent = 2.0 if is_square else graph.low[b]
        if exponent == 2.0:
            return self._product(a, a)
        if not exponent.is_integer() and self._may_be_nan(node):
            return {builder.power(self._in_domain(node, a, 0.0, math.inf), exponent): 1.0}
        factor, column = builder.multiple_of(self.forms[a])
        keeps_sign = factor > 0.0 or (exponent.is_integer() and exponent > 0.0)
        if not keeps_sign or abs(exponent * math.log10(abs(factor))) > 50:
            factor, column = 1.0, self._column(a)
        return {builder.power(column, exponent): factor**exponent}

    def _comparison(self, op: int, a: int, b: int) -> Affine:
        builder, graph = self._builder, self.graph
        left, right = self._column(a), self._column(b)
        if graph.kind[a] and graph.kind[b] and self._is_ordinary(a) and self._is_ordinary(b):
            difference = combine([(1.0, self.forms[a]), (-1.0, self.forms[b])])
            left, right = builder.column_of(difference), builder.constant(0.0)
        for column, other, sign in ((left, right, 1.0), (right, left, -1.0)):
            # sign·k ≤ sign·limit, with the limit moved halfway between two integers.
            limit = sign * builder.lower[other]
            is_constant = builder.lower[other] == builder.upper[other] and abs(limit) < 2.0**51
            if op != Op.EQ and builder.integer[column] and is_constant:
                most = math.floor(limit) if op == Op.LE else math.ceil(limit) - 1
                if builder.is_boolean(column) and most == (0 if sign > 0 else -1):
                    return {column: -1.0, ONE: 1.0} if sign > 0 else {column: 1.0}
                pair = column, builder.constant(sign * (most + 0.5))
                op, (left, right) = Op.LE, pair if sign > 0 else pair[::-1]
                break
        return {self._truth(op, left, right): 1.0}

    def _truth(self, op: int, left: int, right: int) -> int:
        column = self._builder.term(op, left, right)
        self._builder.lower[column], self._builder.upper[column] = 0.0, 1.0
        return column

    def _select(self, a: int, b: int, c: int) -> Affine:
        builder, condition = self._builder, self._column(a)
        if not builder.is_boolean(condition) and self.graph.code[a][0] not in COMPARISONS:
            condition, b, c = self._truth(Op.EQ, condition, builder.constant(0.0)), c, b
        return {builder.term(Op.SELECT, condition, self._column(b), self._column(c)): 1.0}

    def _extreme(self, op: int, a: int, b: int) -> Affine:
        """max(a, b) is also b + max(a − b, 0), whose one operand can be split at its kink."""
        builder, graph = self._builder, self.graph
        a, b = (a, b) if graph.kind[a] else (b, a)
        has_kink = graph.kind[b] and self._is_ordinary(a) and self._is_ordinary(b)
        if has_kink and _are_multiples(self.forms[a], self.forms[b]):  # a leaky ReLU
            return combine([(1.0, {self._kink(op, a, b): 1.0}), (1.0, {self._column(b): 1.0})])
        z = builder.term(op, self._column(a), self._column(b))
        if has_kink:
            parts = (1.0, {z: 1.0}), (-1.0, {self._kink(op, a, b): 1.0}), (-1.0, self.forms[b])
            builder.add_row(combine(parts), 0.0, 0.0, implied=True)
        return {z: 1.0}

    def _kink(self, op: int, a: int, b: int) -> int:
        difference = self._builder.column_of(combine([(1.0, self.forms[a]), (-1.0, self.forms[b])]))
        return self._builder.term(op, difference, self._builder.constant(0.0))


def _are_multiples(left: Affine, right: Affine) -> bool:
    """Whether two sums are multiples of each other, within a moderate factor."""
    if left.keys() != right.keys() or len(left) < 2:
        return False
    ratios = [left[j] / right[j] for j in left]
    return 1e-4 < abs(ratios[0]) < 1e4 and all(math.isclose(r, ratios[0]) for r in ratios)


def _is_safe(coefficient: float) -> bool:
    """Whether a number is far from overflow and from underflow."""
    return 1e-100 < abs(coefficient) < 1e100
