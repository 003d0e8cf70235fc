"""Which ranges are worth splitting, and where."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.lp._program import LinearProgram
from bbbx.lp._safe_bound import Certificate
from bbbx.operators._catalogue import IS_JUMP
from bbbx.operators._dispatch import IS_CURVE, apply, convex_part
from bbbx.operators._operator import Op
from bbbx.operators._outward import INF
from bbbx.relaxation._lifted import LINEAR, LiftedConstraints
from bbbx.relaxation._program import box_of
from bbbx.relaxation._wanted import OVER, UNDER

_NARROWEST, _FARTHEST = 1e-13, 1e18  # a range is not split below this share, or beyond this
_SMALLEST = 1e-40  # nor below this share of its range at the root
_UNPRICED = 0.01  # a violation that has no price counts this share of the gap
_CURABLE = 1e-3  # the weight of a violation that more tangents would cure
_AUXILIARY = 0.9  # the preference for the model's own variables
_INTEGER = 3.0  # the preference for integer variables, whose ranges run out
_NEARLY = 1e-4  # the violation of a term below which a point is worth checking
#: A split lies this share of the way from the solution to the middle, and this far from the ends.
_TOWARDS_MIDDLE, _MARGIN = 0.5, 0.1


@record
class Scores:
    #: The ranges at the root, and each range's share of that.
    root_width: Floats
    width: Floats
    #: The priced violations of the terms that have a column as their operand,
    direct: Floats
    #: and with those of the terms that have it further down.
    score: Floats
    point: Floats
    #: For each column, 1 or −1 if it is a whole that is convex or concave.
    curable: Floats


def scores_for(lower: Floats, upper: Floats) -> Scores:
    return Scores(upper - lower, *(np.zeros(len(lower)) for _ in range(5)))


@routine
def _relative_width(low: float, high: float, x: float, at_root: float, is_integer: bool) -> float:
    width, size = high - low, min(abs(low), abs(high)) if low > 0.0 or high < 0.0 else 0.0
    if width == INF:
        return 1.0 if size < (1e15 if is_integer else _FARTHEST) else 0.0
    if width <= (0.0 if is_integer and size < 1e15 else _NARROWEST * max(abs(low), abs(high))):
        return 0.0
    share = width / at_root if at_root < INF else width / (width + 10 * max(1.0, abs(x)))
    return share if share > _SMALLEST else 0.0


@routine
def _default_point(low: float, high: float, x: float) -> float:
    """Between the solution and the middle, or some way towards an infinite end."""
    if high - low < 1e6 * max(1.0, abs(x)):
        point = x + _TOWARDS_MIDDLE * ((low + high) / 2 - x)
        if low < 0.0 < high and abs(point) < _MARGIN * (high - low) < min(-low, high):
            return 0.0
        return min(max(point, low + _MARGIN * (high - low)), high - _MARGIN * (high - low))
    if low < 0.0 < high and min(-low, high) > 1.0:
        return 0.0
    sign = 1.0 if high > -low else -1.0
    near = low if sign > 0.0 else -high
    reach = max(1.0, 4 * abs(near))
    return sign * min(max(2 * sign * x - near, near + reach), near + 100 * reach)


@routine
def _is_curable(lp: LinearProgram, scores: Scores, term: Ints, sign: float) -> bool:
    op, box = term[0], box_of(lp, term)
    if IS_CURVE[op]:
        is_known, part = convex_part(op, sign, box)
        if is_known and part[0] == box[1][0] and part[1] == box[1][1]:
            return True
    is_convex = op == Op.ABS or op == Op.MAX or op == Op.LOGADDEXP
    return scores.curable[term[1]] == sign or (is_convex and sign > 0.0)


@routine
def _blame(lp: LinearProgram, scores: Scores, term: Ints, amount: float, target: Floats) -> None:
    """Share an amount among a term's operands, the relatively widest taking it in full."""
    op, z, a, b, c = term[0], term[1], term[2], term[3], term[4]
    if op == Op.SELECT and lp.lower[a] < lp.upper[a]:
        b = c = a
    if IS_JUMP[op] and scores.width[z] > 0.0 and lp.x[z] != np.rint(lp.x[z]):
        a = b = c = z
    widest = max(scores.width[a], scores.width[b], scores.width[c])
    for place, j in enumerate((a, b, c)):
        if widest > 0.0 and (place == 0 or j != a):
            target[j] += amount * scores.width[j] / widest


@routine
def _aim_at_kink(lp: LinearProgram, scores: Scores, term: Ints) -> None:
    op, z, a, b = term[0], term[1], term[2], term[3]
    if op == Op.MUL and lp.lower[z] == lp.upper[z] == 0.0:  # one of the factors is 0
        for j in (a, b):
            if lp.lower[j] == 0.0:
                scores.point[j] = 0.0
    elif op == Op.ABS or ((op == Op.MAX or op == Op.MIN) and lp.lower[b] == lp.upper[b]):
        kink = 0.0 if op == Op.ABS else lp.lower[b]
        if lp.lower[a] < kink < lp.upper[a]:
            scores.point[a] = kink


@routine
def _hand_down(lifted: LiftedConstraints, lp: LinearProgram, scores: Scores, row: int) -> None:
    """A sum's score goes to its terms, each with its share of the sum's range."""
    graph, z, total, unbounded = lifted.graph, lifted.code[row, 1], 0.0, 0
    for e in range(graph.row_starts[row], graph.row_starts[row + 1]):
        j = graph.row_variables[e]
        swing = abs(graph.coefficients[e]) * (lp.upper[j] - lp.lower[j]) if j != z else 0.0
        total, unbounded = total + swing, unbounded + (swing == INF)
    for e in range(graph.row_starts[row], graph.row_starts[row + 1] if total > 0.0 else 0):
        j = graph.row_variables[e]
        swing = abs(graph.coefficients[e]) * (lp.upper[j] - lp.lower[j]) if j != z else 0.0
        scores.score[j] += scores.score[z] * (
            (swing == INF) / unbounded if unbounded else swing / total
        )


@kernel
def score(
    lifted: LiftedConstraints, lp: LinearProgram, proof: Certificate, scores: Scores, gap: float
) -> None:
    """Fill in the scores. `gap` is what the node's bound lacks."""
    x, integer = lp.x, lifted.graph.integer
    for j in range(len(x)):
        low, high = lp.lower[j], lp.upper[j]
        scores.width[j] = _relative_width(low, high, x[j], scores.root_width[j], integer[j])
        scores.point[j] = _default_point(low, high, min(max(x[j], low), high))
        # A range so wide that the bound loses by its roundings is worth splitting too.
        is_lossy = proof.loss[j] > gap / 2 and scores.width[j] > 0.0
        scores.direct[j], scores.score[j] = gap if is_lossy else 0.0, 0.0
    for term in lifted.code[1:]:
        z = term[1]
        if term[0] == LINEAR:
            continue
        true = apply(term[0], x[term[2]], x[term[3]], x[term[4]])
        missed = abs(true - x[z]) if math.isfinite(true) else lp.unit[z]
        is_wanted = lifted.wanted[z] & (OVER if true < x[z] else UNDER) or true != true
        if is_wanted and missed > 1e-9 * lp.unit[z] + 1e-13 * abs(x[z]):
            share = min(missed / lp.unit[z], 1.0)
            amount = min(missed * proof.terms[z] / 2, 1e3 * gap)
            amount += _UNPRICED * gap * share * max(scores.width[z], 1e-3)
            amount *= (
                _CURABLE if _is_curable(lp, scores, term, -1.0 if true < x[z] else 1.0) else 1.0
            )
            _blame(lp, scores, term, amount, scores.direct)
            _aim_at_kink(lp, scores, term)
    for row in range(len(lifted.code) - 1, 0, -1):
        z = lifted.code[row, 1]
        if z >= 0:
            scores.score[z] += scores.direct[z]
            if lifted.code[row, 0] == LINEAR:
                _hand_down(lifted, lp, scores, row)
            elif not IS_JUMP[lifted.code[row, 0]]:
                _blame(lp, scores, lifted.code[row], scores.score[z] / 2, scores.score)
    for j in range(len(x)):
        total = _AUXILIARY * scores.direct[j]
        if j < lifted.size:
            total = (scores.direct[j] + scores.score[j]) * (_INTEGER if integer[j] else 1.0)
        scores.score[j] = total if scores.width[j] > 0.0 else 0.0


@kernel
def is_nearly_exact(lifted: LiftedConstraints, lp: LinearProgram) -> bool:
    x = lp.x
    for term in lifted.code[1:]:
        if term[0] != LINEAR:
            z, true = term[1], apply(term[0], x[term[2]], x[term[3]], x[term[4]])
            is_wanted = lifted.wanted[z] & (OVER if true < x[z] else UNDER)
            if is_wanted and abs(true - x[z]) > _NEARLY * (1.0 + abs(true)):
                return False
    return True
