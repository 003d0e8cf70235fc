"""Simulate many workers by replaying a recorded tree. Nothing here is a measured speed-up.

    python benchmarks/replay.py ../shared/minlplib/sssd12-05.nl
    python benchmarks/replay.py MODEL.nl --workers 16 256 --slower 1 100

The splitting rule, the slices and the queue are the solver's own. Every node costs the recorded
mean, times `--slower`. An incumbent is found at its recorded node or, if a heuristic found it, once
as many nodes are done in all. It reaches another worker only with that worker's next task.

The tree is recorded along one path, without the turns that a search gives to weaker ones. A replay
with one worker then meets each node, and each incumbent, in the recorded order.

A node that was refused against an incumbent that has not yet arrived has no recorded subtree. It is
charged the mean size of the recorded subtrees whose root lay as far below the incumbent.
"""

import argparse
import heapq
import itertools
import math
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

import bbbx
from bbbx.parallel._coordinator import _LOOK_SECONDS
from bbbx.parallel._sharing import TASKS_PER_WORKER, offer, restock, slice_seconds
from bbbx.search.method._node_selection import NodeSelector
from bbbx.search.state._path import Level, Path, Wing

NEEDS_NO_INCUMBENT = ("terminal", "infeasible", "auxiliary problem")


@dataclass(eq=False)
class Node:
    cost: int  # in nodes: a refusal without solving is free
    found: float  # the incumbent that it gave
    refused_at: float  # it is refused under any incumbent up to this
    wings: dict[int, list["Node"]] = field(default_factory=dict)


@dataclass
class Tree:
    root: Node
    nodes: int
    node_seconds: float
    #: For each count of nodes, the best that the heuristics had found by then.
    heuristic: list[float]
    #: The mean size of a subtree, against the distance from its root's value to the incumbent.
    gaps: list[float]
    sizes: list[float]


def solve_recorded(problem: bbbx.Problem, **options: Any) -> tuple[Any, dict[int, float], float]:
    """The largest sweep, the incumbents by the number of its visit, and the seconds for a node."""
    sign, notes = -1.0 if problem.maximize else 1.0, []

    def note(result: Any) -> None:
        last = [result.trace, *result.trace.later][-1]
        notes.append((len(result.trace.later), last[:1], len(last), sign * result.fun))

    bbbx.solve(problem, node_limit=200, **options)  # so that loading the kernels is not timed
    with mock.patch.object(NodeSelector, "turn", lambda _: None):
        result = bbbx.solve(problem, record=True, callback=note, **options)
    sweep, trace = max(enumerate([result.trace, *result.trace.later]), key=lambda t: len(t[1]))
    # What was found under another root, before a restart, is known from the first visit on.
    found = {at if root == trace[:1] else 0: fun for k, root, at, fun in notes if k <= sweep}
    return trace, found, (result.stats.seconds - result.stats.setup_seconds) / result.stats.nodes


def record(problem: bbbx.Problem, **options: Any) -> Tree:
    trace, found, node_seconds = solve_recorded(problem, **options)
    sign, best = -1.0 if problem.maximize else 1.0, found.get(0, math.inf)
    nodes, gaps, heuristic = [], [], [best]
    for visit in trace:
        best = min(best, found.get(visit.number, math.inf))
        value = -math.inf if visit.value is None else sign * visit.value
        if not visit.accepted:
            value = math.inf if visit.reason in NEEDS_NO_INCUMBENT else max(value, best)
        if visit.number in found and not visit.improved:
            heuristic[-1] = best
        cost = int(visit.reason != "bound without solving")
        heuristic += heuristic[-1:] * cost
        nodes.append(Node(cost, best if visit.improved else math.inf, value))
        gaps.append(best - value if visit.accepted else math.inf)
        if visit.parent is not None:
            nodes[visit.parent].wings.setdefault(visit.wing, []).append(nodes[-1])
    sizes = [node.cost for node in nodes]
    for visit in reversed(trace[1:]):
        sizes[visit.parent] += sizes[visit.number]
    return Tree(nodes[0], sizes[0], node_seconds, heuristic, *_size_by_gap(gaps, sizes))


def _size_by_gap(gaps: list[float], sizes: list[int]) -> tuple[list[float], list[float]]:
    pairs = np.array(sorted(p for p in zip(gaps, sizes, strict=True) if 0 < p[0] < math.inf))
    means = [part.mean(0) for part in np.array_split(pairs, 30) if len(part)]
    return [0.0, *(gap for gap, _ in means)], [0.0, *(size for _, size in means)]


def descend(path: Path, node: Node) -> Path:
    """The values of a level's wings are places in its node's recorded ones."""
    lengths = [*map(len, node.wings.values()), 0, 0][:2]
    path.append(Level(0), [Wing(0, length - 1, 1, -math.inf) for length in lengths], (node, None))
    return path


class Simulation:
    def __init__(self, tree: Tree, workers: int, slower: float, costs: argparse.Namespace) -> None:
        self.tree, self.size, self.costs = tree, workers - 1, costs
        self.node_seconds = slower * tree.node_seconds
        self.now, self.best, self.nodes = self.node_seconds, math.inf, 1
        self.own, self.waiting = descend(Path(np.zeros(1), np.zeros(1)), tree.root), []
        self.free = [costs.start_up] * self.size  # when each worker is next idle
        self.reports: list[tuple[float, int, Path, float, int]] = []
        self.tickets = itertools.count()
        self.charged: dict[Node, int] = {}

    def walk(self, path: Path, best: float, seconds: float) -> tuple[int, float]:
        """One slice. Return the nodes that it visits and the incumbent at its end."""
        nodes, known = 0, best
        while path and nodes * self.node_seconds < seconds and best == known:
            first, second = path.wings(depth := len(path) - 1)
            side = int(second.is_open and (second.visited < first.visited or not first.is_open))
            if not (first, second)[side].is_open:
                path.arrays.depth[0] -= 1
                continue
            wing = path.arrays.wings[depth, side]
            node = list(path.start(depth)[0].wings.values())[side][int(wing.next)]
            best = min(best, node.found)
            if path is self.own:
                best = min(best, self.tree.heuristic[min(self.nodes + nodes, self.tree.nodes)])
            if best > node.refused_at and not node.wings:
                size = np.interp(best - node.refused_at, self.tree.gaps, self.tree.sizes)
                if self.charged.get(node, 0) < size:
                    self.charged[node], nodes = self.charged.get(node, 0) + 1, nodes + 1
                    continue
            nodes, wing.next, wing.visited = nodes + node.cost, wing.next + 1, wing.visited + 1
            if node.wings and best > node.refused_at:
                descend(path, node)
        return nodes, best

    def send(self, path: Path) -> None:
        if not path.open_wings():
            return
        self.now += self.costs.task
        start = max(heapq.heappop(self.free), self.now + self.costs.latency)
        nodes, best = self.walk(path, self.best, slice_seconds(self.now, self.size))
        end = start + nodes * self.node_seconds + self.costs.task
        heapq.heappush(self.free, end)
        arrival = end + self.costs.latency
        heapq.heappush(self.reports, (arrival, next(self.tickets), path, best, nodes))

    def lend(self) -> None:
        room = TASKS_PER_WORKER * self.size if self.now >= self.costs.start_up else 0
        while len(self.reports) < room and (self.own or len(self.waiting) > 1):
            if not offer(self.own, self.waiting):
                return
            self.send(self.waiting.pop())

    def run(self) -> float:
        while self.own or self.waiting or self.reports:
            if self.own or self.waiting:
                self.own = self.own or self.waiting.pop()
                nodes, self.best = self.walk(self.own, self.best, _LOOK_SECONDS)
                self.now, self.nodes = self.now + nodes * self.node_seconds, self.nodes + nodes
            else:
                self.now = max(self.now, self.reports[0][0])
            looked = self.now
            while self.reports and self.reports[0][0] <= looked:
                *_, rest, best, nodes = heapq.heappop(self.reports)
                self.best, self.nodes = min(self.best, best), self.nodes + nodes
                restock(rest, self.waiting, self.size)
                self.send(rest)
            self.lend()
        return self.now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", help=".nl files")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 16, 256])
    parser.add_argument("--slower", type=float, nargs="+", default=[1, 100])
    parser.add_argument("--criterion")
    parser.add_argument("--start-up", type=float, default=1.0, help="seconds, of a worker")
    parser.add_argument("--task", type=float, default=0.002, help="seconds, at each end of a task")
    parser.add_argument("--latency", type=float, default=0.005, help="seconds, each way")
    options = parser.parse_args()

    print("SIMULATED speed-up (and nodes visited, as a multiple of the serial search's)\n")
    print("| tree | nodes | serial |", *(f"{count} workers |" for count in options.workers))
    print("|---" * (3 + len(options.workers)) + "|")
    for file in options.files:
        tree = record(bbbx.read_nl(file), criterion=options.criterion)
        for slower in options.slower:
            serial, cells = Simulation(tree, 1, slower, options).run(), []
            for count in options.workers:
                simulation = Simulation(tree, count, slower, options)
                speed_up = serial / simulation.run()
                cells.append(f"{speed_up:.1f} ({simulation.nodes / tree.nodes:.2f}) |")
            name = file.rpartition("/")[2] + (f", {slower:g}× slower" if slower != 1 else "")
            print(f"| {name} | {tree.nodes:,} | {serial:.1f} s |", *cells, flush=True)


if __name__ == "__main__":
    main()
