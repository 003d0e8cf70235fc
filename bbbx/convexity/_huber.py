"""Huber's loss as people write it: where(|r| ≤ d, α·r² + k, β·|r| + γ)."""

from bbbx.base._tolerances import FEW_ROUNDINGS
from bbbx.convexity._rules import CurvatureRules
from bbbx.interval._sums import cancel, ratio
from bbbx.operators._operator import Op
from bbbx.operators._sides import CONVEX, UNKNOWN, compose, scaled


def curvature_of(rules: CurvatureRules, node: int) -> int:
    """For α > 0 it is convex in r if the pieces meet at d, and the slope does not fall there."""
    graph = rules.graph
    _, condition, inside, outside = graph.code[node]
    op, size, limit, _ = graph.code[condition]
    if op not in (Op.LT, Op.LE):
        return UNKNOWN
    if graph.kind[limit]:
        size, limit, inside, outside = limit, size, outside, inside
    (op, r, _, _), d = graph.code[size], graph.low[limit]
    parabola, line, own = graph.sum_of(inside), graph.sum_of(outside), graph.sum_of(size)
    beta = ratio(line, own)
    if op != Op.ABS or graph.kind[limit] or d <= 0.0 or len(parabola.terms) != 1 or beta is None:
        return UNKNOWN
    ((square, alpha),) = parabola.terms.items()
    outer, squared, _, _ = graph.code[square]
    if outer != Op.SQUARE or squared not in (r, size):
        return UNKNOWN
    # At |r| = d the parabola α·r² must meet the line β·|r|, and be no steeper: 2α·d ≤ β.
    jump = alpha * d * d, parabola.constant, -beta * d, beta * own.constant, -line.constant
    meets = cancel(jump, min(abs(alpha * d * d), parabola.finest, line.finest))
    if not (alpha and meets and beta / alpha >= 2.0 * d * (1.0 - 2 * FEW_ROUNDINGS)):
        return UNKNOWN
    return scaled(compose(CONVEX, graph.sign(r), rules.of(r)), alpha)
