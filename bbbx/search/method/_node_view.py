"""The node as criteria and rankers see it, and the checks on what they return."""

import math
import operator
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import InputError, PluginError
from bbbx.plugins._protocols import Branch, Outcome
from bbbx.plugins._registry import Plugin
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools


def _read_only(array: Any) -> Any:
    view = array.view()
    view.setflags(write=False)
    return view


class NodeView:
    """Implements `bbbx.Node`."""

    __slots__ = ("_candidates", "_level", "_node", "_probed", "_progress", "_slope", "_tools")

    def __init__(
        self,
        progress: Progress,
        tools: Tools,
        node: StoredNode,
        candidates: Ints,
        slope: Floats,
        level: int,
    ) -> None:
        self._progress, self._tools = progress, tools
        self._node, self._candidates = node, candidates
        self._slope, self._level = slope, level
        #: (variable, up) → the wing's estimate and its proved bound.
        self._probed: dict[tuple[int, bool], tuple[float, float]] = {}

    x = property(lambda self: _read_only(self._node.x))
    value = property(lambda self: self._node.value)
    candidates = property(lambda self: _read_only(self._candidates))
    fraction = property(lambda self: self._node.x - np.floor(self._node.x))
    reduced_gradient = property(lambda self: _read_only(self._slope))
    lower = property(lambda self: _read_only(self._node.lower))
    upper = property(lambda self: _read_only(self._node.upper))
    level = property(lambda self: self._level)
    cutoff = property(lambda self: self._progress.incumbents.cutoff)
    down_cost = property(lambda self: self._progress.pseudo_costs.means(up=False))
    up_cost = property(lambda self: self._progress.pseudo_costs.means(up=True))
    down_count = property(lambda self: _read_only(self._progress.pseudo_costs.count[0]))
    up_count = property(lambda self: _read_only(self._progress.pseudo_costs.count[1]))

    def probe(self, variable: int, up: bool) -> float:
        key = int(variable), bool(up)
        if key not in self._probed:
            if key[0] not in self._candidates.tolist():
                raise InputError(f"only a candidate can be probed, and variable {variable} is none")
            self._probed[key] = _probe(self._progress, self._tools, self._node, *key)
        return self._probed[key][0]


def _probe(
    progress: Progress, tools: Tools, node: StoredNode, variable: int, up: bool
) -> tuple[float, float]:
    """Estimate a wing by one step from the node's solution, and bound it."""
    progress.limits.check_time()
    progress.stats.probes += 1
    lower, upper, cutoff = node.lower.copy(), node.upper.copy(), progress.incumbents.cutoff
    at = float(node.x[variable])
    target = math.floor(at) + up
    (lower if up else upper)[variable] = target
    estimate = bound = math.inf
    changed = np.array([variable])
    propagates = tools.features.propagation
    if not propagates or tools.propagator.tighten(lower, upper, cutoff, changed) < cutoff:
        problem = tools.node_problem(lower, upper, node.x, node.warm, cutoff)
        problem.probe = True
        answer = tools.solver.solve(problem)
        bound = answer.bound
        if bound < cutoff and answer.outcome is not Outcome.INFEASIBLE:
            guess = answer.plane.lagrangian if answer.plane else math.nan
            estimate = guess if node.value < guess < math.inf else node.value
    rise = min(estimate, cutoff) - node.value
    progress.pseudo_costs.observe(variable, up, rise, abs(target - at))
    return estimate, min(bound, cutoff)


def probed_bound(view: NodeView, variable: int, up: bool) -> float:
    """What the criterion's probes have proved about a wing."""
    return view._probed.get((variable, up), (0.0, -math.inf))[1]


def ask_criterion(plugin: Plugin, view: NodeView) -> Branch:
    choice = plugin.target(view)
    try:
        variable, up = choice
        if isinstance(variable, bool) or up not in (False, True):
            raise TypeError
        branch = Branch(operator.index(variable), bool(up))
    except (TypeError, ValueError):
        raise PluginError(
            f"criterion {plugin.name!r} must return bbbx.Branch(variable, up), not {choice!r}"
        ) from None
    if branch.variable not in view._candidates.tolist():
        raise PluginError(
            f"criterion {plugin.name!r} chose variable {branch.variable}, which is not a "
            f"fractional integer variable: the candidates are {view._candidates.tolist()}"
        )
    return branch


def ask_ranker(plugin: Plugin, view: NodeView, fivs: Ints) -> list[int]:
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
