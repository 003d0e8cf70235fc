"""The node as splitters see it, and the checks on what they return."""

import math
import numbers
import operator
from collections.abc import Callable

from bbbx.base._arrays import Ints, Mask, read_only
from bbbx.base._errors import InputError, PluginError
from bbbx.plugins._naming import Naming
from bbbx.plugins._protocols import Split
from bbbx.relaxation._scores import Scores
from bbbx.search.method._numbered_node import NumberedNode
from bbbx.search.state._path import TreeNode
from bbbx.search.state._spec import SearchSpec

#: (variable, point, up, is integer) → that side's estimate and its proved bound.
Probe = Callable[[int, float, bool, bool], tuple[float, float]]

_MARGIN = 0.01  # the share of a range by which a point on one of its ends is moved inside


class RangeView:
    """Implements `bbbx.RangeNode`."""

    _naming: Naming  # that of the plugin which is asked

    def __init__(
        self,
        node: TreeNode,
        candidates: Ints,
        scores: Scores,
        integer: Mask,
        level: int,
        cutoff: float,
        probe: Probe,
    ) -> None:
        self._node, self._candidates, self._scores, self._integer = (
            node,
            candidates,
            scores,
            integer,
        )
        self._level, self._cutoff, self._probe = level, cutoff, probe
        self._probed: dict[tuple[int, float, bool], tuple[float, float]] = {}

    x = property(lambda self: read_only(self._node.x))
    value = property(lambda self: self._node.value)
    candidates = property(lambda self: read_only(self._candidates))
    lower = property(lambda self: read_only(self._node.lower.copy()))
    upper = property(lambda self: read_only(self._node.upper.copy()))
    integer = property(lambda self: read_only(self._integer))
    violation = property(lambda self: read_only(self._scores.score))
    width = property(lambda self: read_only(self._scores.width))
    point = property(lambda self: read_only(self._scores.point))
    level = property(lambda self: self._level)
    cutoff = property(lambda self: self._cutoff)
    names = property(lambda self: self._naming.names(len(self._node.x)))
    own = property(lambda self: self._naming.own(len(self._node.x)))

    def probe(self, variable: int, point: float, up: bool) -> float:
        if variable not in self._candidates:
            raise InputError(f"only a candidate can be probed, and variable {variable} is none")
        if (inside := _inside(self, int(variable), float(point))) is None:
            raise InputError(f"the point {point} is outside the range of variable {variable}")
        key = int(variable), inside, bool(up)
        if key not in self._probed:
            self._probed[key] = self._probe(*key, bool(self._integer[variable]))
        return self._probed[key][0]


def _inside(view: RangeView, variable: int, point: float) -> float | None:
    """A point that leaves something on both sides, or None if this one is outside the range."""
    low, high = float(view._node.lower[variable]), float(view._node.upper[variable])
    usual = float(view._scores.point[variable])
    if high - low == math.inf and not math.isfinite(point):  # as the middle of such a range is
        point = usual
    if not low <= point <= high:
        return None
    if view._integer[variable]:
        return min(float(math.floor(point)), high - 1)
    if point == usual or high - low == math.inf:
        return point if low < point < high else usual
    return min(max(point, low + _MARGIN * (high - low)), high - _MARGIN * (high - low))


def probed_split(view: RangeView, variable: int, point: float, up: bool) -> float:
    """What the splitter's probes have proved about a wing."""
    return view._probed.get((variable, point, up), (0.0, -math.inf))[1]


def ask_splitter(spec: SearchSpec, view: RangeView) -> Split:
    plugin, postsolve = spec.splitter, spec.presolved.postsolve
    view._naming = plugin.naming
    node = view if postsolve.keeps_order else NumberedNode(view, spec, sorts=False)
    choice = plugin.target(node)
    try:
        variable, point, up = choice
        if (
            isinstance(variable, bool)
            or not isinstance(point, numbers.Real)
            or up not in (False, True)
        ):
            raise TypeError
        variable = operator.index(variable)
    except (TypeError, ValueError):
        raise PluginError(
            f"splitter {plugin.name!r} must return bbbx.Split(variable, point, up), not {choice!r}"
        ) from None
    if variable not in node.candidates.tolist():
        raise PluginError(
            f"splitter {plugin.name!r} chose variable {variable}, which is not among the "
            f"candidates {node.candidates.tolist()}"
        )
    column = postsolve.column(variable)
    if (inside := _inside(view, column, float(point))) is None:
        low, high = float(view.lower[column]), float(view.upper[column])
        raise PluginError(
            f"splitter {plugin.name!r} chose the point {float(point)!r}, which is outside "
            f"the range [{low!r}, {high!r}] of variable {variable}"
        )
    return Split(column, inside, bool(up))
