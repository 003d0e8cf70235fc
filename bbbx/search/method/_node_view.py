"""The node as criteria and rankers see it, and the checks on what they return."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints, read_only
from bbbx.base._errors import InputError, PluginError
from bbbx.plugins._naming import Naming
from bbbx.plugins._registry import Plugin
from bbbx.search.state._path import StoredNode
from bbbx.search.state._search_state import SearchState

#: (variable, up) → the wing's estimate and its proved bound.
Probe = Callable[[int, bool], tuple[float, float]]


class NodeView:
    """Implements `bbbx.Node`."""

    __slots__ = (
        "_candidates",
        "_level",
        "_naming",
        "_node",
        "_probe",
        "_probed",
        "_slope",
        "_state",
    )
    _naming: Naming  # that of the plugin which is asked

    def __init__(
        self,
        state: SearchState,
        node: StoredNode,
        candidates: Ints,
        slope: Floats,
        level: int,
        probe: Probe,
    ) -> None:
        self._state, self._probe = state, probe
        self._node, self._candidates = node, candidates
        self._slope, self._level = slope, level
        self._probed: dict[tuple[int, bool], tuple[float, float]] = {}

    x = property(lambda self: read_only(self._node.x))
    value = property(lambda self: self._node.value)
    candidates = property(lambda self: read_only(self._candidates))
    fraction = property(lambda self: self._node.x - np.floor(self._node.x))
    reduced_gradient = property(lambda self: read_only(self._slope))
    lower = property(lambda self: read_only(self._node.lower))
    upper = property(lambda self: read_only(self._node.upper))
    level = property(lambda self: self._level)
    cutoff = property(lambda self: self._state.incumbents.cutoff)
    down_cost = property(lambda self: self._state.pseudo_costs.means(up=False))
    up_cost = property(lambda self: self._state.pseudo_costs.means(up=True))
    down_count = property(lambda self: self._state.pseudo_costs.down_count)
    up_count = property(lambda self: self._state.pseudo_costs.up_count)
    names = property(lambda self: self._naming.names(len(self._node.x)))
    own = property(lambda self: self._naming.own(len(self._node.x)))

    def probe(self, variable: int, up: bool) -> float:
        key = int(variable), bool(up)
        if key not in self._probed:
            if key[0] not in self._candidates.tolist():
                raise InputError(f"only a candidate can be probed, and variable {variable} is none")
            estimate, _ = self._probed[key] = self._probe(*key)
            at, rise = float(self._node.x[key[0]]), min(estimate, self.cutoff) - self._node.value
            self._state.pseudo_costs.observe(*key, rise, abs(math.floor(at) + key[1] - at))
        return self._probed[key][0]


def probed_bounds(view: NodeView, variable: int, bound: float) -> tuple[float, float]:
    """The bounds of the left and the right wing: the node's, or what a probe has proved."""
    if not view._probed:
        return bound, bound
    left, right = (view._probed.get((variable, up), (0.0, bound))[1] for up in (False, True))
    return max(bound, left), max(bound, right)


def by_priority(criterion: Plugin, priority: Floats | None) -> Plugin:
    """The criterion, offered only the candidates of the highest priority. Added ones have 0."""
    if priority is None:
        return criterion
    padded = np.append(priority, 0.0)

    def choose(view: NodeView) -> Any:
        theirs = padded.take(view._candidates, mode="clip")
        view._candidates = view._candidates[theirs == theirs.max()]
        return criterion.target(view)

    return criterion._replace(target=choose)


def ask_criterion(plugin: Plugin, view: NodeView) -> tuple[int, bool]:
    view._naming = plugin.naming
    choice = plugin.target(view)
    try:
        variable, up = choice
        if isinstance(variable, bool) or up not in (False, True):
            raise TypeError
        variable = operator.index(variable)
    except (TypeError, ValueError):
        raise PluginError(
            f"criterion {plugin.name!r} must return bbbx.Branch(variable, up), not {choice!r}"
        ) from None
    if variable not in view._candidates.tolist():
        raise PluginError(
            f"criterion {plugin.name!r} chose variable {variable}, which is not a "
            f"fractional integer variable: the candidates are {view._candidates.tolist()}"
        )
    return variable, bool(up)


def ask_ranker(plugin: Plugin, view: NodeView, fivs: Ints) -> list[int]:
    view._naming = plugin.naming
    choice = plugin.target(view, fivs.copy())
    items: list[Any] = list(choice) if np.iterable(choice) else [None]
    try:
        order = [operator.index(item) for item in items]
    except TypeError:
        raise PluginError(
            f"ranker {plugin.name!r} must return a sequence of variables, not {choice!r}"
        ) from None
    if order and (len(set(order)) < len(order) or not set(order) <= set(fivs.tolist())):
        raise PluginError(
            f"ranker {plugin.name!r} returned {order}: it must name each variable at most once, "
            f"and only the FIVs {fivs.tolist()}"
        )
    return order
