"""A compiled branch and bound on the inputs of a network.

A long function of a few variables makes a large linear program. A plane in those variables is a
weaker bound, but it takes microseconds, and the boxes soon become small enough for it.
"""

import math
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats
from bbbx.compiled._decorators import inlined, kernel, record
from bbbx.operators._dispatch import apply
from bbbx.relaxation._forms import BOUNDED, UNKNOWN, Forms, forms_for, propagate
from bbbx.relaxation._layers import LEAF, Layers, sum_at
from bbbx.relaxation._lifted import LINEAR
from bbbx.relaxation._substitution import Planes, bound_and_clip, planes_for

#: Why a run ends: no box is open, its work is spent, it has a point, or a box cannot be split.
CLOSED, SPENT, FOUND, STUCK = range(4)
_NARROWEST = 1e-11  # a range is not split below this share of its first width, or of its ends
_SPLITS = 64  # of each input, at most, on the way to one box
_MET = 1e-9  # a row that is missed by this much holds, for a point that is yet to be checked
_TRIMMED = 0.5  # a box that is trimmed to this share of its volume is bounded again, not split
_BY_WIDTH = 0.05  # the weight of a range's own width, beside its part in the lines' gaps


class OpenBoxes(NamedTuple):
    """Disjoint boxes, each with its bound. The last is searched first."""

    lower: Floats
    upper: Floats
    bound: Floats


@record
class _Stack:
    lower: FloatMatrix
    upper: FloatMatrix
    bound: Floats
    #: The columns at the point that was last tried, and each input's claim to be split.
    point: Floats
    score: Floats
    #: How much each input's own width counts: not at all if it is continuous and in no term.
    weight: Floats


class InputSearch:
    def __init__(self, net: Layers, nonlinear: np.ndarray) -> None:
        self._net, self._forms, self._planes = net, forms_for(net), planes_for(net)
        depth, inputs = _SPLITS * net.inputs + 2, net.inputs
        width = (net.upper - net.lower)[:inputs]
        weight = (nonlinear | net.integer) / np.where(width > 0.0, width, np.inf)
        lower, upper = np.zeros((2, depth, inputs))
        self._stack = _Stack(
            lower, upper, np.zeros(depth), np.zeros(len(net.code)), np.zeros(inputs), weight
        )

    def run(self, boxes: OpenBoxes, cutoff: float, work: int) -> tuple[int, OpenBoxes, Floats, int]:
        """Return why it ended, what is still open, the last point that it tried, and its work."""
        stack, count = self._stack, len(boxes.bound)
        stack.lower[:count], stack.upper[:count], stack.bound[:count] = boxes
        ending, count, work = _search(
            self._net, self._forms, self._planes, stack, count, cutoff, work
        )
        left = OpenBoxes(*(part[:count].copy() for part in (stack.lower, stack.upper, stack.bound)))
        return ending, left, stack.point[: self._net.inputs].copy(), work


@inlined
def _choose(net: Layers, f: Forms, p: Planes, s: _Stack, top: int, has_plane: bool) -> int:
    """The input to split, or −1. Each term's priced gap is shared among its operands' inputs."""
    score, total, widest = s.score, 0.0, 0.0
    for j in range(net.inputs):
        score[j], widest = 0.0, max(widest, s.weight[j] * (s.upper[top, j] - s.lower[top, j]))
    for z in range(net.inputs, net.objective if has_plane else 0):
        loss = abs(p.coefficient[z]) * f.gap[z]
        if net.code[z, 0] >= 0 and loss > 0.0:
            for a in (net.code[z, 1], net.code[z, 2]):
                if f.high[a] > f.low[a]:
                    share = loss / (f.high[a] - f.low[a])
                    for j in range(net.inputs):
                        score[j] += share * abs(f.mid[a, j + 1])
    for j in range(net.inputs):
        total += score[j]
    choice, highest = -1, 0.0
    for j in range(net.inputs):
        low, high = s.lower[top, j], s.upper[top, j]
        if s.weight[j] * (high - low) > _NARROWEST and high - low > _NARROWEST * abs(high):
            claim = _BY_WIDTH * s.weight[j] * (high - low) / widest
            if 0.0 < total < math.inf:
                claim += score[j] / total * (high - low) / (f.high[j] - f.low[j])
            if claim > highest:
                choice, highest = j, claim
    return choice


@inlined
def _split(net: Layers, s: _Stack, top: int, j: int, low_first: bool) -> None:
    """The halves share no number."""
    for k in range(net.inputs):
        s.lower[top + 1, k], s.upper[top + 1, k] = s.lower[top, k], s.upper[top, k]
    s.bound[top + 1], middle = s.bound[top], (s.lower[top, j] + s.upper[top, j]) / 2
    below = np.floor(middle) if net.integer[j] else middle
    s.upper[top + low_first, j] = below
    s.lower[top + 1 - low_first, j] = (
        below + 1.0 if net.integer[j] else np.nextafter(middle, math.inf)
    )


@inlined
def _aim(net: Layers, p: Planes, s: _Stack, top: int) -> None:
    """Try the corner that the plane favours or, at every other depth, the middle."""
    for j in range(net.inputs):
        low, high = s.lower[top, j], s.upper[top, j]
        x = (low + high) / 2 if top % 2 else low if p.slope[0, j] > 0.0 else high
        s.point[j] = np.floor(x) if net.integer[j] else x


@inlined
def _take_up(net: Layers, s: _Stack, row: int) -> bool:
    """Meet a row by moving a variable that is in no term, as y is in y = net(x), if it has one."""
    for e in range(net.starts[row], net.starts[row + 1]):
        j = net.columns[e]
        if j < net.inputs and not s.weight[j] and net.lower[j] < net.upper[j]:
            moved = s.point[j] - s.point[row] / net.weights[e]
            s.point[j] = min(max(moved, net.lower[j]), net.upper[j])
            return True
    return False


@inlined
def _is_better(net: Layers, s: _Stack, cutoff: float) -> bool:
    """Whether the point is feasible and below the cutoff, at once or after one repair."""
    value, code = s.point, net.code
    for attempt in range(2):
        is_feasible, is_repaired = True, False
        for z in range(net.inputs, len(value)):
            if code[z, 0] == LINEAR:
                value[z] = sum_at(net, z, value)
            elif code[z, 0] == LEAF:
                value[z] = net.lower[z]
            else:
                value[z] = apply(
                    code[z, 0], value[code[z, 1]], value[code[z, 2]], value[code[z, 3]]
                )
            if z > net.objective and not value[z] <= _MET:
                is_feasible = False
                is_repaired |= not attempt and _take_up(net, s, z)
        if not is_repaired:
            break
    return is_feasible and value[net.objective] < cutoff


@kernel
def _search(
    net: Layers, f: Forms, p: Planes, s: _Stack, count: int, cutoff: float, work: int
) -> tuple[int, int, int]:
    """Depth first. A box that is one point is handed to the caller, and is no longer open."""
    f.work = 0
    while count > 0 and (f.work < work or count == 1):
        top = count = count - 1
        if s.bound[top] >= cutoff:
            continue
        lower, upper = s.lower[top], s.upper[top]
        found = propagate(net, f, lower, upper)
        if found == BOUNDED and f.low[net.objective] < cutoff:
            s.bound[top] = max(s.bound[top], bound_and_clip(net, f, p, cutoff, lower, upper))
        elif found != UNKNOWN:
            continue
        is_empty, is_point, share = False, True, 1.0
        for j in range(net.inputs):
            is_empty, is_point = is_empty or lower[j] > upper[j], is_point and lower[j] == upper[j]
            if s.weight[j] and f.high[j] > f.low[j]:
                share *= (upper[j] - lower[j]) / (f.high[j] - f.low[j])
        if s.bound[top] >= cutoff or is_empty:
            continue
        _aim(net, p, s, top)
        is_found = _is_better(net, s, cutoff)
        f.work += 2 * len(net.columns) + 30 * len(net.code)
        if share < _TRIMMED and not is_found:
            count += 1
            continue
        if is_point:
            return FOUND, count, f.work
        j = _choose(net, f, p, s, top, found == BOUNDED)
        if j < 0 or top + 2 > len(s.bound):
            return STUCK, count + 1, f.work
        _split(net, s, top, j, p.slope[0, j] > 0.0)
        count += 2
        if is_found:
            return FOUND, count, f.work
    return SPENT if count else CLOSED, count, f.work
