"""An ordinary result as a plain tuple, since objects would cost a compiled search much time."""

import math
from typing import Any

from bbbx.base._arrays import Floats
from bbbx.plugins._protocols import SOLVED
from bbbx.result._visits import Reason
from bbbx.search.bounds._certificate import Plane
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._node_result import NodeResult

#: Why the node is refused with a proof, or None if its solution is fractional; its bound and its
#: value; its plane's `least`, `is_farkas` and `slope`; and its solution with the warm state.
#: The slope lasts only until the next solve.
Brief = tuple[Reason | None, float, float, float, bool, Floats, Any, Any]


def in_brief(result: NodeResult, cutoff: float) -> Brief | NodeResult:
    """A result that is out of the ordinary stays as it is."""
    answer, reason, bound = result.answer, result.reason, result.bound
    is_ordinary = bound >= cutoff if reason else answer.x is not None and len(result.candidates)
    if not is_ordinary or (plane := answer.plane) is None:
        return result
    value = bound if math.isnan(answer.value) else answer.value
    return (
        reason,
        bound,
        value,
        plane.dual_bound,
        plane.is_farkas,
        plane.reduced_cost,
        answer.x,
        answer.warm,
    )


def without_candidates(brief: Brief) -> NodeResult:
    """The result of an accepted node whose narrowed box has no fractional variable left."""
    _, bound, value, least, _, slope, x, warm = brief
    plane = Plane(least, slope.copy(), False, value, value)
    return NodeResult(CheckedAnswer(SOLVED, x, warm, plane, plane.bound, value), bound)
