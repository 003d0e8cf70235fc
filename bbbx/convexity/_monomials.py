"""Products, quotients and powers opened into their factors."""

import math
from heapq import heappop, heappush
from typing import NamedTuple

from bbbx.interval._expressions import LEAF, Expressions
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO
from bbbx.operators._operator import Op

PRODUCTS = {Op.MUL, Op.DIV, Op.SQUARE, Op.SQRT, Op.POW}
_EXPONENTS: dict[int, float] = {Op.SQUARE: 2.0, Op.SQRT: 0.5, Op.NEG: 1.0}
#: Of a constant factor, which beyond this comes near to overflow or underflow.
_LARGEST_LOGARITHM = 600.0


class Factor(NamedTuple):
    """|node| ** exponent, times the node's sign if `odd`."""

    node: int
    exponent: float
    odd: bool
    #: The node may be negative, and there the product is undefined.
    clipped: bool

    @property
    def is_plain(self) -> bool:
        """Whether the factor is just its node."""
        return self.exponent == 1.0 and self.odd and not self.clipped


class Monomial(NamedTuple):
    scale: float
    factors: list[Factor]


def _operands(graph: Expressions, node: int) -> tuple[tuple[int, float], ...]:
    """The operands of a product, with their exponents; () for any other node."""
    op, a, b, _ = graph.code[node]
    if op == Op.MUL or op == Op.DIV:
        return (a, 1.0), (b, 1.0 if op == Op.MUL else -1.0)
    if op == Op.POW and not graph.kind[b] and math.isfinite(graph.low[b]):
        return ((a, graph.low[b]),)
    return ((a, _EXPONENTS[op]),) if op in _EXPONENTS else ()


def _has_pole(graph: Expressions, node: int) -> bool:
    """Whether 1/node may take both signs."""
    return graph.low[node] < 0.0 <= graph.high[node] or bool(graph.flags[node] & MAYBE_MINUS_ZERO)


def _has_hole(graph: Expressions, node: int) -> bool:
    """Whether a node may be zero inside the box, where node²/node is undefined."""
    if graph.code[node][0] == LEAF:
        return not graph.sign(node)
    return graph.low[node] <= 0.0 <= graph.high[node]


def monomial_of(graph: Expressions, top: int) -> Monomial | None:
    """Open a product, or return None if it has a pole or a scale that is not a number."""
    scale, factors = 1.0, []
    # Each waiting node has its exponent, and whether its sign counts. The heap holds negated nodes,
    # so that a node is opened only after all those that use it.
    weights, waiting = {top: (1.0, True)}, [-top]
    divisors: set[int] = set()
    while waiting:
        node = -heappop(waiting)
        exponent, odd = weights.pop(node)
        operands = _operands(graph, node) if graph.kind[node] else ()
        if not graph.kind[node]:
            value = graph.low[node]
            if not value or not abs(exponent * math.log(abs(value))) < _LARGEST_LOGARITHM:
                return None
            scale *= abs(value) ** exponent * (-1.0 if odd and value < 0.0 else 1.0)
        elif not operands:
            if node in divisors and exponent > 0.0 and _has_hole(graph, node):
                return None
            factors.append(Factor(node, exponent, odd, clipped=False))
        elif odd and graph.code[node][0] == Op.NEG:
            scale = -scale
        for operand, power in operands:
            if power % 1.0 and graph.low[operand] < 0.0:
                if graph.low[operand] == -math.inf and graph.code[node][0] == Op.POW:
                    return None  # a power of -inf is a number
                factors.append(Factor(operand, exponent * power, odd=False, clipped=True))
                continue
            if power < 0.0 and not power % 1.0 and _has_pole(graph, operand):
                return None
            if power < 0.0 or node in divisors:
                divisors.add(operand)
            if operand not in weights:
                heappush(waiting, -operand)
            so_far, was_odd = weights.get(operand, (0.0, False))
            weights[operand] = so_far + exponent * power, was_odd != (odd and power % 2.0 == 1.0)
    return Monomial(scale, factors) if 0.0 < abs(scale) < math.inf else None
