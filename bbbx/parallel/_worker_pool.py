"""The workers of one solve: starting them, giving each the spec, and outliving them."""

import importlib.util
import logging
import os
import pickle
import uuid
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from typing import Any

from bbbx.base._errors import InputError, missing_extra
from bbbx.parallel._process_pool import ProcessPool
from bbbx.parallel._processes import as_executor, check_workers, pack
from bbbx.parallel._sharing import TASKS_PER_WORKER
from bbbx.parallel._worker import Assignment, Report, spec_for_workers, work
from bbbx.search.state._spec import SearchSpec

_RESTARTS = 5  # of our own pool, after which the caller goes on alone
_FAILURES_PER_WORKER = 8  # tasks lost in a row, with the same effect
_TWO_SLICES = 0.5  # seconds: a worker's task, and the one in its queue

_log = logging.getLogger("bbbx")


def is_parallel(workers: Any, executor: Any, record: bool) -> bool:
    """Whether the options ask for workers. Refuse those that cannot be met."""
    if isinstance(executor, str) and importlib.util.find_spec("distributed") is None:
        raise missing_extra("A search on a Dask cluster", "dask")
    check_workers(workers, executor)
    parallel = executor is not None or (workers or 1) > 1
    if parallel and record:
        raise InputError(
            "record=True keeps the order of one depth-first walk, which workers do not have. "
            "Leave out record, or workers and executor."
        )
    return parallel


def _size(workers: int | None, executor: Any) -> int:
    """The calling process is one of `workers=N`, but no part of an executor."""
    if workers is not None:
        return int(workers) - (executor is None)
    if hasattr(executor, "nthreads"):
        return max(1, sum(executor.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


class WorkerPool:
    """An executor cannot address one worker. So the spec goes out with a greeting, a short task
    whose report is ignored: once for each worker, and again when one says that it lacks the spec.
    No wing goes out before a greeting has returned, so nothing waits for a worker to start.
    """

    def __init__(self, workers: int | None, executor: Any) -> None:
        self.size = _size(workers, executor)
        #: How many workers have answered a greeting.
        self.ready = 0
        self.greetings: list[Future[bytes]] = []
        self._own, self._on_dask = executor is None, hasattr(executor, "nthreads")
        self._executor: Executor | None = None if self._own else as_executor(executor)
        self._key, self._spec = "", b""
        self._restarts = self._failures = 0
        self._alone = False
        self._unfinished: list[Future[bytes]] = []

    def wake(self) -> None:
        """Start our own workers, with an empty task."""
        if self._executor is None and not self._alone:
            self._submit(b"")

    def introduce(self, spec: SearchSpec) -> None:
        self._key, self._spec = uuid.uuid4().hex, pack(spec_for_workers(spec))
        self._forget()

    @property
    def needs_greeting(self) -> bool:
        return not self._alone and self.ready + len(self.greetings) < self.size

    def greet(self, assignment: Assignment) -> None:
        packed = pack(assignment)
        while self.needs_greeting and (future := self._submit(packed, self._spec)):
            self.greetings.append(future)

    def hear_greetings(self) -> None:
        for future in [future for future in self.greetings if future.done()]:
            self.greetings.remove(future)
            if self.report(future) is not None and not self._alone:
                self.ready += 1

    def submit(self, assignment: Assignment) -> Future[bytes] | None:
        return self._submit(pack(assignment))

    def report(self, future: Future[bytes]) -> Report | None:
        """A finished task's report, or None if it was lost. What a plugin raised is raised here."""
        if failure := "cancelled" if future.cancelled() else future.exception():
            self._failures += 1
            _log.info("a worker's task was lost, and is searched again: %r", failure)
            if self._failures > _FAILURES_PER_WORKER * self.size:
                self._give_up(failure)
            return None
        self._failures, answer = 0, pickle.loads(future.result())
        if isinstance(answer, Exception):
            raise answer
        if answer is None and self.ready and not self.greetings:
            self.ready -= 1
        return answer

    def close(self, patience: float = 0.0) -> None:
        """End our own workers. On another's, withdraw our tasks, or wait this long for them."""
        unfinished, self._unfinished = self._unfinished, []
        if self._on_dask and self.ready:
            # Dask calls a task cancelled even while it runs, so those in hand get time to end.
            wait(unfinished, min(patience, _TWO_SLICES))
        self._forget()
        if not self._own:
            wait([future for future in unfinished if not future.cancel()], patience)
        elif self._executor is not None:
            self._executor.shutdown()
            self._executor = None

    def _forget(self) -> None:
        self.ready, self.greetings = 0, []

    def _submit(self, *payload: bytes) -> Future[bytes] | None:
        try:
            if self._executor is None:
                self._executor = ProcessPool(self.size, TASKS_PER_WORKER)
            future = self._executor.submit(work, self._key, *payload)
        except Exception as failure:
            if self._own and isinstance(failure, BrokenExecutor) and self._restarts < _RESTARTS:
                self._restarts, self._failures = self._restarts + 1, 0
                self.close()
            else:
                self._give_up(failure)
            return None
        self._unfinished = [future, *(other for other in self._unfinished if not other.done())]
        return future

    def _give_up(self, failure: object) -> None:
        if not self._alone:
            _log.warning("bbbx: the workers fail (%r). The search goes on without them.", failure)
        self._alone = True
        self._forget()
