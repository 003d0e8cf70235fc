"""The rules of composition: the curvature of a sum, and of a function of one or two operands."""

import math
from collections.abc import Callable

from bbbx.compiled._deadline import Clock
from bbbx.convexity import _idioms
from bbbx.convexity._matrix_functions import MatrixFunctions
from bbbx.convexity._monomials import PRODUCTS, monomial_of
from bbbx.convexity._quadratics import Product, is_convex
from bbbx.interval._expressions import LEAF, OPAQUE, VARYING, Expressions
from bbbx.interval._sums import Sum
from bbbx.operators._catalogue import SMOOTH
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.operators._outward import EVERYTHING
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX, UNKNOWN, compose, scaled
from bbbx.operators._smooth import Smooth

#: Deeper nesting of nonlinear functions is not followed.
_DEEPEST = 40
#: Nor is that of products of sums, as in a recurrence, where each sum holds the whole past.
_DEEPEST_PRODUCT = 8


def _nesting_of_products(graph: Expressions) -> dict[int, int]:
    """For each node, through how many products with a sum its longest way down leads, if any."""
    code, kind, sums = graph.code, graph.kind, (Op.ADD.value, Op.SUB.value)
    nesting: dict[int, int] = {}
    times = Op.MUL.value
    for node, (op, a, b, c) in enumerate(code):
        is_product = op == times and kind[a] == kind[b] == VARYING
        is_level = is_product and (code[a][0] in sums or code[b][0] in sums)
        if is_level or a in nesting or b in nesting or c in nesting:
            nesting[node] = max(nesting.get(a, 0), nesting.get(b, 0), nesting.get(c, 0)) + is_level
    return nesting


def _plainly_affine(graph: Expressions) -> set[int]:
    """The sums of multiples of variables. A long regression has too many to open each."""
    kind, sums = graph.kind, (Op.ADD.value, Op.SUB.value, Op.NEG.value)
    times, found, low, high = Op.MUL.value, set(), graph.low, graph.high
    for node, (op, a, b, _) in enumerate(graph.code):
        is_linear = op in sums or (op == times and not (kind[a] and kind[b]))
        if op == LEAF or not kind[node] or (is_linear and a in found and b in found):
            found.add(node)
    return {node for node in found if kind[node] and high[node] - low[node] < math.inf}


class Curvature:
    """Proves nodes convex or concave on the box.

    A node that is undefined in places is called convex if those where it is defined form a
    convex set, and it is convex there.
    """

    def __init__(
        self,
        graph: Expressions,
        deadline: float = math.inf,
        matrices: MatrixFunctions | None = None,
    ) -> None:
        """`matrices` know the graph's opaque nodes."""
        self.graph, self._clock, self._matrices = graph, Clock(deadline), matrices
        self._nodes = dict.fromkeys(_plainly_affine(graph), AFFINE)
        self._terms: dict[int, int] = {}
        self._logarithms: dict[int, int] = {}
        self._depth = 0
        self._nesting = _nesting_of_products(graph)

    def _once(self, known: dict[int, int], rule: Callable[[int], int], node: int) -> int:
        if node not in known:
            if self._depth > 2 * _DEEPEST or self._nesting.get(node, 0) > _DEEPEST_PRODUCT:
                return UNKNOWN
            self._clock.check()
            self._depth += 1
            known[node] = rule(node)
            self._depth -= 1
        return known[node]

    def of(self, node: int) -> int:
        if self.graph.kind[node] != VARYING or self.graph.code[node][0] == LEAF:
            return AFFINE
        return self._once(self._nodes, self._of_node, node)

    def of_term(self, node: int) -> int:
        """The curvature of a node that is not a sum."""
        if self.graph.kind[node] != VARYING or self.graph.code[node][0] == LEAF:
            return AFFINE
        return self._once(self._terms, self._of_operation, node)

    def of_logarithm(self, node: int) -> int:
        """The curvature of log(node)."""
        if self.graph.kind[node] != VARYING:
            return AFFINE
        return self._once(self._logarithms, self._of_logarithm, node)

    def _of_node(self, node: int) -> int:
        terms = self.graph.sum_of(node).terms
        sides, others = self._split(terms)
        for term, coefficient in others.items():
            sides &= self._of_multiple(term, coefficient)
        if sides:
            return sides
        return CONVEX if self.is_convex(terms, 1) else CONCAVE * self.is_convex(terms, -1)

    def _split(self, terms: dict[int, float]) -> tuple[int, dict[int, float]]:
        """The curvature of the opaque terms together, and the other terms."""
        return self._matrices.split(terms) if self._matrices else (AFFINE, terms)

    def _of_multiple(self, term: int, coefficient: float) -> int:
        if not coefficient:  # the term only restricts the domain
            return AFFINE if self.of_term(term) else UNKNOWN
        return scaled(self.of_term(term), coefficient)

    def is_convex(self, terms: dict[int, float], sign: int) -> bool:
        """Whether sign·Σ terms is convex, with the quadratic terms taken together."""
        products = self.quadratic_part(terms, sign)
        return products is not None and is_convex(products)

    def quadratic_part(self, terms: dict[int, float], sign: int) -> list[Product] | None:
        """The quadratic terms of sign·Σ terms, or None if some other term is not convex."""
        products, (sides, others) = [], self._split(terms)
        if not scaled(sides, sign) & CONVEX:
            return None
        for term, coefficient in others.items():
            if pair := self.affine_pair(term):
                products.append(Product(sign * coefficient, *map(self._slopes, pair)))
            elif not self._of_multiple(term, sign * coefficient) & CONVEX:
                return None
        return products

    def affine_pair(self, term: int) -> tuple[Sum, Sum] | None:
        """The two affine functions of which a term is the product."""
        graph = self.graph
        op, a, b, _ = graph.code[term]
        if op == Op.POW and not graph.kind[b] and graph.low[b] == 2.0:
            b = a
        elif op != Op.MUL and op != Op.SQUARE:
            return None
        if graph.kind[a] == graph.kind[b] == VARYING and self.of(a) == self.of(b) == AFFINE:
            left, right = graph.sum_of(a), graph.sum_of(b)
            if self._is_plain(left) and self._is_plain(right):
                return left, right
            return (left, right) if a == b else None
        return None

    def _is_plain(self, total: Sum) -> bool:
        """Whether no coefficient depends on a held variable."""
        code, kind = self.graph.code, self.graph.kind
        return all(code[node][0] == LEAF or kind[node] != VARYING for node in total.terms)

    def _slopes(self, total: Sum) -> dict[int, float]:
        return {node: c for node, c in total.terms.items() if self.graph.kind[node] == VARYING}

    def operands(self, node: int) -> list[int]:
        """The operands of a chain of one operation, such as max(max(a, b), c)."""
        code, found, stack, seen = self.graph.code, [], [node], set()
        while stack:
            top = stack.pop()
            if top not in seen:
                seen.add(top)
                if code[top][0] == code[node][0]:
                    stack += code[top][1:3]
                else:
                    found.append(top)
        return found

    def _of_operation(self, node: int) -> int:
        graph = self.graph
        op, a, b, c = graph.code[node]
        if pair := self.affine_pair(node):
            return CONVEX if pair[0] is pair[1] else UNKNOWN
        if op == OPAQUE:
            return self._matrices.split({node: 1.0})[0] if self._matrices else UNKNOWN
        if op in PRODUCTS:
            return _idioms.of_product(self, node)
        if op == Op.LOG:
            return self.of_logarithm(a)
        if op in (Op.MAX, Op.LOGADDEXP, Op.MIN):
            side, parts = CONCAVE if op == Op.MIN else CONVEX, self.operands(node)
            if self._matrices and op != Op.LOGADDEXP:
                parts = self._matrices.decisive(parts, greatest=op == Op.MAX)
            return side if all(self.of(part) & side for part in parts) else UNKNOWN
        if op == Op.ABS:
            # XLA gives abs the slope 1 at 0, which is no subgradient over a concave operand.
            direction = max(graph.sign(a), 0) if self._matrices else graph.sign(a)
            return compose(CONVEX, direction, self.of(a))
        if op == Op.SELECT:
            varies = graph.kind[a] == VARYING
            return _idioms.of_huber(self, node) if varies else self.of(b) & self.of(c)
        return self._of_smooth(SMOOTH[op], node) if op in SMOOTH else UNKNOWN

    def _of_smooth(self, function: Smooth, node: int) -> int:
        graph = self.graph
        a = graph.code[node][1]
        if function.peak is not None:  # f'' = −f
            return compose(scaled(CONCAVE, graph.sign(node)), 0, self.of(a))
        reach = function.branch
        if reach is not None and not -reach < graph.low[a] <= graph.high[a] < reach:
            return UNKNOWN
        direction = function.direction * (graph.sign(a) if function.even else 1)
        if graph.flags[node] & MAYBE_NAN and function.domain != EVERYTHING:
            direction = 0  # only an affine operand is sure to keep the domain convex
        left, right = function.curvature
        outer = {1: right, -1: left, 0: left & right}[graph.sign(a)]
        return compose(outer, direction, self.of(a))

    def _of_logarithm(self, node: int) -> int:
        """Log-convex functions are closed under sums, products and powers."""
        graph = self.graph
        op, a, _, _ = graph.code[node]
        if op == Op.EXP:
            return self.of(a)
        if op == Op.LOGISTIC:
            return self.of(a) & CONCAVE
        if self.of(node) & CONCAVE:
            return CONCAVE
        terms, constant, *_ = graph.sum_of(node)
        if node not in terms:
            if constant < 0.0 or not all(c > 0.0 and graph.sign(t) > 0 for t, c in terms.items()):
                return UNKNOWN
            sides = AFFINE if len(terms) == 1 and not constant else CONVEX
            for term in terms:
                sides &= self.of_logarithm(term)
            return sides
        monomial = monomial_of(graph, node) if op in PRODUCTS else None
        if monomial is None or monomial.scale < 0.0 or monomial.factors[:1] == [(node, 1, 1, 0)]:
            return UNKNOWN
        return _idioms.logarithm_of(self, monomial.factors)
