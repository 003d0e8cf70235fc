"""The node as criteria and rankers see it, and the checks on what they return."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from bbbx.base._arrays import Ints, read_only
from bbbx.base._errors import InputError, PluginError
from bbbx.plugins._registry import Plugin
from bbbx.search.method._numbered_node import NumberedNode
from bbbx.search.method._rules import Walk
from bbbx.search.nodes._node_result import Separation
from bbbx.search.state._path import TreeNode
from bbbx.search.state._search_state import SearchState
from bbbx.search.state._spec import SearchSpec

#: (variable, up) → the wing's estimate and its proved bound.
Probe = Callable[[int, bool], tuple[float, float]]


def _copied(name: str) -> property:
    def read(node: "NodeCopy") -> Any:
        copy = (array := getattr(node._view, name)).copy()
        copy.setflags(write=array.flags.writeable)
        return copy

    return property(read)


class NodeCopy:
    """`bbbx.Node` for a plugin that may keep or change the arrays: each is a copy."""

    __slots__ = ("_view",)

    def __init__(self, view: "NodeView") -> None:
        self._view = view

    x, lower, upper, candidates = map(_copied, ("x", "lower", "upper", "candidates"))
    reduced_gradient, down_cost, up_cost = map(
        _copied, ("reduced_gradient", "down_cost", "up_cost")
    )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._view, name)


class NodeView:
    """`bbbx.Node` on a walk's own arrays, for whichever node that has accepted."""

    _plugin: Plugin  # the one that is asked

    def __init__(
        self,
        state: SearchState,
        walk: Walk,
        node: TreeNode,
        spec: SearchSpec,
        probe: Probe,
    ) -> None:
        self._state, self._node, self._probe, size = state, node, probe, len(walk.x)
        self._priority, self._postsolve = spec.presolved.priority, spec.presolved.postsolve
        keeps_order = self._postsolve.keeps_order
        self._numbered = None if keeps_order else NumberedNode(self, spec, sorts=True)
        self.lower, self.upper = read_only(walk.lower[:size]), read_only(walk.upper[:size])
        self.x, self.reduced_gradient = read_only(walk.x), read_only(walk.slope)
        self.candidates = self._listed = read_only(walk.candidates)
        self.down_cost, self.up_cost = walk.mean_costs
        self.down_count, self.up_count = state.pseudo_costs.down_count, state.pseudo_costs.up_count
        self.level = 0
        self._probed: dict[tuple[int, bool], tuple[float, float]] = {}

    def show(self, candidates: int, level: int) -> None:
        """Turn to a new node, for which the walk has listed so many candidates."""
        self.candidates, self.level, self._probed = self._listed[:candidates], level, {}

    value = property(lambda self: self._node.value)
    fraction = property(lambda self: self.x - np.floor(self.x))
    cutoff = property(lambda self: self._state.incumbents.cutoff)
    names = property(lambda self: self._plugin.naming.names(len(self.x)))
    own = property(lambda self: self._plugin.naming.own(len(self.x)))

    def probe(self, variable: int, up: bool) -> float:
        key = int(variable), bool(up)
        if key not in self._probed:
            if key[0] not in self.candidates.tolist():
                raise InputError(f"only a candidate can be probed, and variable {variable} is none")
            estimate, _ = self._probed[key] = self._probe(*key)
            at, rise = float(self._node.x[key[0]]), min(estimate, self.cutoff) - self._node.value
            costs = self._state.pseudo_costs
            costs.observe(*key, rise, abs(math.floor(at) + key[1] - at))
            (self.up_cost if up else self.down_cost)[:] = costs.means(key[1])
        return self._probed[key][0]

    def ask_criterion(self, plugin: Plugin, bound: float, fivs: Ints) -> Separation:
        """It is offered only the candidates of the highest priority. Added variables have 0."""
        self._plugin = plugin
        if self._priority is not None:
            theirs = self._priority[self.candidates]
            self.candidates = read_only(self.candidates[theirs == theirs.max()])
        node = self._numbered or (self if plugin.capabilities.borrows_arrays else NodeCopy(self))
        choice = plugin.target(node)
        try:
            variable, up = choice
            if isinstance(variable, bool) or up not in (False, True):
                raise TypeError
            variable = operator.index(variable)
        except (TypeError, ValueError):
            raise PluginError(
                f"criterion {plugin.name!r} must return bbbx.Branch(variable, up), not {choice!r}"
            ) from None
        if variable not in (offered := (self._numbered or self).candidates.tolist()):
            raise PluginError(
                f"criterion {plugin.name!r} chose variable {variable}, which is not a "
                f"fractional integer variable: the candidates are {offered}"
            )
        if self._numbered:
            variable = self._postsolve.column(variable)
        left = right = bound
        if self._probed:
            proved = (self._probed.get((variable, up), (0.0, bound))[1] for up in (False, True))
            left, right = (max(bound, each) for each in proved)
        value = self._node.value
        return Separation(value, variable, bool(up), left, right, math.nan, math.nan, fivs)

    def ask_ranker(self, plugin: Plugin, fivs: Ints) -> Ints:
        self._plugin = plugin
        fivs = self._numbered.numbers(fivs) if self._numbered else fivs
        choice = plugin.target(self._numbered or NodeCopy(self), fivs.copy())
        items: list[Any] = list(choice) if np.iterable(choice) else [None]
        try:
            order = [operator.index(item) for item in items]
        except TypeError:
            raise PluginError(
                f"ranker {plugin.name!r} must return a sequence of variables, not {choice!r}"
            ) from None
        if order and (len(set(order)) < len(order) or not set(order) <= set(fivs.tolist())):
            raise PluginError(
                f"ranker {plugin.name!r} returned {order}: it must name each variable at most "
                f"once, and only the FIVs {fivs.tolist()}"
            )
        return self._postsolve.columns[order]
