"""Walk a sweep in the calling process and in workers at once.

Every node not yet visited is under one of `sweep.paths` at every instant: a path is put in its new
place before it leaves the old one, and a lent path stays as it was until its report is in. So a
limit, Ctrl-C, a checkpoint or a lost worker can cost a slice of work, but never a wing.
"""

import math
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any, Self

from bbbx.parallel._crew import Crew
from bbbx.parallel._sharing import TASKS_PER_WORKER, offer, restock, slice_seconds
from bbbx.parallel._worker import Assignment, Report, portable
from bbbx.result._values import add_counters
from bbbx.search.method._pace import walk_briefly
from bbbx.search.method._sweep import Sweep
from bbbx.search.state._job import Job
from bbbx.search.state._path import Path, open_bound
from bbbx.search.strategy._search import Search

_STEPS, _COMPILED_STEPS = 50, 2000  # here, between two looks at the workers,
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
class _Loan:
    future: Future[bytes]
    nodes: float  # its part of the node limit
    sent: float


class Coordinator:
    """Within its `with` block, it is the walker of a search."""

    def __init__(self, search: Search, workers: int | None, executor: Any) -> None:
        self._search, self._crew = search, Crew(workers, executor)
        self._began, self._looked = math.inf, -math.inf
        self._sweep: Sweep | None = None
        self._job: Job | None = None
        self._loans: list[_Loan] = []
        self._longest = 0.0  # the most that a report has taken to come

    def __enter__(self) -> Self:
        self._search.walker = self
        self._search.observers.append(self._observe)
        return self

    def __exit__(self, *exception: object) -> None:
        limits = self._search.progress.limits
        self._crew.close(min(_SILENT_SECONDS, max(limits.seconds - limits.elapsed, _LAST_SLICE)))

    def _observe(self) -> None:
        """Start the workers while the cuts are still to come, and do not keep them waiting."""
        now = time.monotonic()
        self._began = min(self._began, now)
        if now - self._began >= _SHORT_SEARCH:
            self._crew.wake()
        if now - self._began >= _ALONE_SECONDS:
            self._search.work_before_cuts = 0

    def __call__(self, sweep: Sweep) -> None:
        if sweep is not self._sweep:
            self._sweep, self._loans = sweep, []
        if sweep.tools.job is not self._job:
            self._job = sweep.tools.job
            self._crew.introduce(self._job)
        self._walk(sweep)
        if self._next_look(sweep) > (now := time.monotonic()):
            return
        self._looked = now
        if self._loans or self._crew.greetings:
            time.sleep(_BREATH)
        self._crew.hear_greetings()
        for loan in [loan for loan in self._loans if loan.future.done()]:
            self._settle(sweep, loan, self._crew.report(loan.future))
        self._greet(sweep)
        self._lend(sweep)

    def _next_look(self, sweep: Sweep) -> float:
        """While every worker has a task in its queue, a few looks in each slice are enough."""
        limits = sweep.progress.limits
        if sweep.path and self._loans and not self._has_room() and limits.nodes == math.inf:
            return self._looked + slice_seconds(limits.elapsed, self._crew.size) / 4
        return -math.inf

    def _walk(self, sweep: Sweep) -> None:
        """Search here or, with nothing to search, wait for a report."""
        nodes = self._spare_nodes(sweep)
        if not self._loans or (nodes > 0 and (sweep.path or sweep.waiting)):
            steps = _COMPILED_STEPS if sweep.is_compiled else _STEPS
            seconds = max(_LOOK_SECONDS, self._next_look(sweep) - time.monotonic())
            walk_briefly(sweep, seconds, max(1, min(steps, nodes)))
            return
        sweep.progress.limits.check_time()
        wait([loan.future for loan in self._loans], _LOOK_SECONDS, FIRST_COMPLETED)
        oldest = self._loans[0]
        if time.monotonic() - oldest.sent > _SILENT_SECONDS + 2 * self._longest:
            self._settle(sweep, oldest, None)

    def _spare_nodes(self, sweep: Sweep) -> float:
        """What the node limit leaves, beyond what the workers have been promised."""
        progress = sweep.progress
        if progress.limits.nodes == math.inf:
            return math.inf
        return (
            progress.limits.nodes - progress.stats.nodes - sum(loan.nodes for loan in self._loans)
        )

    def _assignment(self, sweep: Sweep, path: Path, nodes: float) -> Assignment:
        progress = sweep.progress
        limits, incumbents, costs = progress.limits, progress.incumbents, progress.pseudo_costs
        return Assignment(
            sweep.mode,
            portable(path),
            incumbents.points,
            incumbents.abs_gap,
            costs.total,
            costs.count,
            slice_seconds(limits.elapsed, self._crew.size),
            limits.seconds - limits.elapsed,
            nodes,
        )

    def _greet(self, sweep: Sweep) -> None:
        if self._crew.needs_greeting and sweep.path:
            assignment = self._assignment(sweep, sweep.path, _GREETING_NODES)
            self._crew.greet(replace(assignment, seconds=_SILENT_SECONDS))

    def _has_room(self) -> bool:
        return len(self._loans) < TASKS_PER_WORKER * self._crew.ready

    def _lend(self, sweep: Sweep) -> None:
        """Give each idle worker the weakest open wing. The caller keeps something to do."""
        while self._has_room() and (sweep.path or len(sweep.waiting) > 1):
            if not (offer(sweep.path, sweep.waiting) and self._send(sweep, sweep.waiting[-1])):
                return
            sweep.waiting.pop()

    def _send(self, sweep: Sweep, path: Path) -> bool:
        """Lend a path, or refuse it if its bound allows. Return False if neither can be done."""
        if (bound := open_bound(path)) >= sweep.progress.incumbents.cutoff:
            sweep.closed.include(bound)
            return True
        nodes = self._spare_nodes(sweep)
        if nodes < math.inf:
            nodes //= TASKS_PER_WORKER * self._crew.size + 1
        future = self._crew.submit(self._assignment(sweep, path, nodes)) if nodes > 0 else None
        if future is not None:
            loan = _Loan(future, nodes, time.monotonic())
            sweep.lent[loan] = path
            self._loans.append(loan)
        return future is not None

    def _settle(self, sweep: Sweep, loan: _Loan, report: Report | None) -> None:
        """End a loan. What a report leaves of the path goes out again, less a few spare wings."""
        self._loans.remove(loan)
        self._longest = max(self._longest, time.monotonic() - loan.sent)
        if report is None:
            sweep.waiting.append(sweep.lent[loan])
        elif self._admit(sweep, report):
            sweep.closed.include(report.closed_bound)
            rest = sweep.lent[loan] = report.path
            restock(rest, sweep.waiting, self._crew.size)
            if not (self._has_room() and self._send(sweep, rest)):
                sweep.waiting.append(rest)
        else:
            # Another worker would make the same mistake, so this path is the caller's next.
            sweep.waiting.append(list(sweep.path))
            sweep.path[:] = sweep.lent[loan]
        del sweep.lent[loan]

    def _admit(self, sweep: Sweep, report: Report) -> bool:
        """Take in what a task has learned, and say whether its refusals serve the proof.

        They do not if they were made against a point that the user's own functions reject.
        """
        progress = sweep.progress
        add_counters(progress.stats, report.counters)
        sweep.work_of_workers += report.counters["work"]
        progress.pseudo_costs.total += report.cost_total
        progress.pseudo_costs.count += report.cost_count
        if report.far_point is not None:
            sweep.tools.solver.far_point = report.far_point
        for x in report.points:
            progress.incumbents.offer(x)
        return max(report.cutoff, report.closed_bound) >= progress.incumbents.cutoff
