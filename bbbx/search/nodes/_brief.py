"""An ordinary verdict as a plain tuple, since objects would cost a compiled sweep much time."""

import math
from typing import Any

from bbbx.base._arrays import Floats
from bbbx.plugins._protocols import SOLVED
from bbbx.result._visits import Reason
from bbbx.search.bounds._certificate import Plane
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.nodes._verdict import Verdict

#: Why the node is refused with a proof, or None if its solution is fractional; its bound and its
#: value; its plane's `least`, `of_violation` and `slope`; and its solution with the warm state.
#: The slope lasts only until the next solve.
Brief = tuple[Reason | None, float, float, float, bool, Floats, Any, Any]


def in_brief(verdict: Verdict, cutoff: float) -> Brief | Verdict:
    """A verdict that is out of the ordinary stays as it is."""
    answer, reason, bound = verdict.answer, verdict.reason, verdict.bound
    is_ordinary = bound >= cutoff if reason else answer.x is not None and len(verdict.candidates)
    if not is_ordinary or (plane := answer.plane) is None:
        return verdict
    value = bound if math.isnan(answer.value) else answer.value
    return reason, bound, value, plane.least, plane.of_violation, plane.slope, answer.x, answer.warm


def without_candidates(brief: Brief) -> Verdict:
    """The verdict on an accepted node whose narrowed box has no fractional variable left."""
    _, bound, value, least, _, slope, x, warm = brief
    plane = Plane(least, slope.copy(), False, value, value)
    return Verdict(CheckedAnswer(SOLVED, x, warm, plane, plane.bound, value), bound)
