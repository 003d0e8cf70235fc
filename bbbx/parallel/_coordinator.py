"""Walk a tree search in the calling process and in workers at once.

Every node not yet visited is under one of `tree.paths` at every instant: a path is put in its new
place before it leaves the old one, and a task's path stays as it was until its report is in. So a
limit, Ctrl-C, a checkpoint or a lost worker can cost a slice of work, but never a wing.
"""

import math
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any, Self

from bbbx.parallel._sharing import TASKS_PER_WORKER, offer, restock, slice_seconds
from bbbx.parallel._worker import Assignment, Report, portable
from bbbx.parallel._worker_pool import WorkerPool
from bbbx.result._values import add_counters
from bbbx.search.method._pace import walk_briefly
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.state._path import Path
from bbbx.search.state._spec import SearchSpec
from bbbx.search.strategy._search import Search

_STEPS = 2000  # here, between two looks at the workers,
_LOOK_SECONDS = 0.01  # or this long
#: A pause after each look, for the threads that carry tasks and reports. They would otherwise
#: seldom get the GIL, since every short release of it puts off their claim.
_BREATH = 0.0004
_SHORT_SEARCH = 0.05  # seconds, within which no worker is started
_ALONE_SECONDS = 0.5  # before the cuts at most, however slow the nodes are
_GREETING_NODES = 4  # enough for a worker to load its kernels
_SILENT_SECONDS = 5.0  # after which a caller with nothing to do takes a silent task back
_LAST_SLICE = 0.25  # seconds past the time limit, in which a task that has begun can end


@dataclass(eq=False)
class _PendingTask:
    future: Future[bytes]
    nodes: float  # its part of the node limit
    sent: float


class Coordinator:
    """Within its `with` block, it is the walker of a search."""

    def __init__(self, search: Search, workers: int | None, executor: Any) -> None:
        self._search, self._workers = search, WorkerPool(workers, executor)
        self._began, self._looked = math.inf, -math.inf
        self._tree: TreeSearch | None = None
        self._spec: SearchSpec | None = None
        self._pending: list[_PendingTask] = []
        self._longest = 0.0  # the most that a report has taken to come

    def __enter__(self) -> Self:
        self._search.walker = self
        self._search.observers.append(self._observe)
        return self

    def __exit__(self, *exception: object) -> None:
        limits = self._search.state.limits
        self._workers.close(min(_SILENT_SECONDS, max(limits.seconds - limits.elapsed, _LAST_SLICE)))

    def _observe(self) -> None:
        """Start the workers while the cuts are still to come, and do not keep them waiting."""
        now = time.monotonic()
        self._began = min(self._began, now)
        if now - self._began >= _SHORT_SEARCH:
            self._workers.wake()
        if now - self._began >= _ALONE_SECONDS:
            self._search.work_before_cuts = 0

    def __call__(self, tree: TreeSearch) -> None:
        if tree is not self._tree:
            self._tree, self._pending = tree, []
        if tree.solvers.spec is not self._spec:
            self._spec = tree.solvers.spec
            self._workers.introduce(self._spec)
        self._walk(tree)
        if self._next_look(tree) > (now := time.monotonic()):
            return
        self._looked = now
        if self._pending or self._workers.greetings:
            time.sleep(_BREATH)
        self._workers.hear_greetings()
        for pending in [pending for pending in self._pending if pending.future.done()]:
            self._settle(tree, pending, self._workers.report(pending.future))
        self._greet(tree)
        self._assign(tree)

    def _next_look(self, tree: TreeSearch) -> float:
        """While every worker has a task in its queue, a few looks in each slice are enough."""
        limits = tree.state.limits
        if tree.path and self._pending and not self._has_room() and limits.nodes == math.inf:
            return self._looked + slice_seconds(limits.elapsed, self._workers.size) / 4
        return -math.inf

    def _walk(self, tree: TreeSearch) -> None:
        """Search here or, with nothing to search, wait for a report."""
        nodes = self._spare_nodes(tree)
        if not self._pending or (nodes > 0 and (tree.path or tree.waiting)):
            seconds = max(_LOOK_SECONDS, self._next_look(tree) - time.monotonic())
            walk_briefly(tree, seconds, max(1, min(_STEPS, nodes)))
            return
        tree.state.limits.check_time()
        wait([pending.future for pending in self._pending], _LOOK_SECONDS, FIRST_COMPLETED)
        oldest = self._pending[0]
        if time.monotonic() - oldest.sent > _SILENT_SECONDS + 2 * self._longest:
            self._settle(tree, oldest, None)

    def _spare_nodes(self, tree: TreeSearch) -> float:
        """What the node limit leaves, beyond what the workers have been promised."""
        state = tree.state
        if state.limits.nodes == math.inf:
            return math.inf
        return (
            state.limits.nodes - state.stats.nodes - sum(pending.nodes for pending in self._pending)
        )

    def _assignment(self, tree: TreeSearch, path: Path, nodes: float) -> Assignment:
        state = tree.state
        limits, incumbents, costs = state.limits, state.incumbents, state.pseudo_costs
        return Assignment(
            tree.mode,
            portable(path),
            incumbents.points,
            incumbents.abs_gap,
            costs.total,
            costs.count,
            slice_seconds(limits.elapsed, self._workers.size),
            limits.seconds - limits.elapsed,
            nodes,
        )

    def _greet(self, tree: TreeSearch) -> None:
        if self._workers.needs_greeting and tree.path:
            assignment = self._assignment(tree, tree.path, _GREETING_NODES)
            self._workers.greet(replace(assignment, seconds=_SILENT_SECONDS))

    def _has_room(self) -> bool:
        return len(self._pending) < TASKS_PER_WORKER * self._workers.ready

    def _assign(self, tree: TreeSearch) -> None:
        """Give each idle worker the weakest open wing. The caller keeps something to do."""
        while self._has_room() and (tree.path or len(tree.waiting) > 1):
            if not (offer(tree.path, tree.waiting) and self._send(tree, tree.waiting[-1])):
                return
            tree.waiting.pop()

    def _send(self, tree: TreeSearch, path: Path) -> bool:
        """Assign a path, or refuse it if its bound allows. Return False if neither can be done."""
        if (bound := path.bound) >= tree.state.incumbents.cutoff:
            tree.give_up(bound)
            return True
        nodes = self._spare_nodes(tree)
        if nodes < math.inf:
            nodes //= TASKS_PER_WORKER * self._workers.size + 1
        future = self._workers.submit(self._assignment(tree, path, nodes)) if nodes > 0 else None
        if future is not None:
            pending = _PendingTask(future, nodes, time.monotonic())
            tree.assigned[pending] = path
            self._pending.append(pending)
        return future is not None

    def _settle(self, tree: TreeSearch, pending: _PendingTask, report: Report | None) -> None:
        """End a task. What a report leaves of the path goes out again, less a few spare wings."""
        self._pending.remove(pending)
        self._longest = max(self._longest, time.monotonic() - pending.sent)
        if report is None:
            tree.waiting.append(tree.assigned[pending])
        elif self._admit(tree, report):
            tree.give_up(report.closed_bound)
            rest = tree.assigned[pending] = report.path
            restock(rest, tree.waiting, self._workers.size)
            if not (self._has_room() and self._send(tree, rest)):
                tree.waiting.append(rest)
        else:
            # Another worker would make the same mistake, so this path is the caller's next.
            tree.waiting.append(tree.assigned[pending])
            tree.take_up(len(tree.waiting) - 1)
        del tree.assigned[pending]

    def _admit(self, tree: TreeSearch, report: Report) -> bool:
        """Take in what a task has learned, and say whether its refusals serve the proof.

        They do not if they were made against a point that the user's own functions reject.
        """
        state = tree.state
        add_counters(state.stats, report.counters)
        tree.work_of_workers += report.counters["work"]
        state.pseudo_costs.total += report.cost_total
        state.pseudo_costs.count += report.cost_count
        if report.far_point is not None:
            tree.solvers.solver.far_point = report.far_point
        for x in report.points:
            state.incumbents.offer_original(x)
        return max(report.cutoff, report.closed_bound) >= state.incumbents.cutoff
