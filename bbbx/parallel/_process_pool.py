"""A pool of new processes that can be ended at any moment, with no help from other programs.

Each worker has pipes of its own, so its end closes them, even in the middle of a message.
"""

import contextlib
import os
import pickle
import queue
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from bbbx.base._errors import PluginError

# Each worker has one core, so a thread pool in its linear algebra would only fight the others.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PATIENCE = 5.0  # seconds for a thread to end, in case another process holds its pipe open


class ProcessPool(Executor):
    """Fresh interpreters, started by the first task. They do not import `__main__`.

    A worker holds up to `depth` tasks. If one worker is lost, so are all tasks not yet done.
    """

    def __init__(self, size: int, depth: int = 1) -> None:
        self._size, self._depth = size, depth
        self._workers: list[_Worker] = []
        self._backlog: deque[tuple[Future[Any], bytes]] = deque()
        self._lock, self._is_broken = threading.RLock(), False

    def submit(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        task = pickle.dumps((function, args, keywords))
        with self._lock:
            if self._is_broken:
                raise _lost()
            while len(self._workers) < self._size:
                self._workers.append(worker := _Worker())
                worker.start(self._collect)
            self._backlog.append((future, task))
            self._hand_out()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers at once, whatever they are doing."""
        for worker in self._workers:
            worker.kill()
        self._break()
        while self._workers:
            self._workers.pop().join()

    def _hand_out(self) -> None:
        """Among equals the latest to answer comes first, since the others may still be loading."""
        while self._backlog:
            worker = min(self._workers, key=lambda each: (len(each.held), -each.answered))
            if len(worker.held) >= self._depth:
                return
            future, task = self._backlog.popleft()
            if future.set_running_or_notify_cancel():
                worker.held.append(future)
                worker.outbox.put(task)

    def _collect(self, worker: "_Worker", answers: Any) -> None:
        try:
            with contextlib.suppress(EOFError, OSError), answers:
                while True:
                    self._settle(worker, *pickle.loads(answers.recv_bytes()))
        finally:
            self._break()

    def _settle(self, worker: "_Worker", value: Any, error: BaseException | None) -> None:
        with self._lock:
            if self._is_broken:
                return
            future, worker.answered = worker.held.popleft(), time.monotonic()
            self._hand_out()
        if error is None:
            future.set_result(value)
        else:
            future.set_exception(error)

    def _break(self) -> None:
        with self._lock:
            if self._is_broken:
                return
            self._is_broken = True
            lost = [future for future, _ in self._backlog if future.set_running_or_notify_cancel()]
            lost += [future for worker in self._workers for future in worker.held]
        for future in lost:
            future.set_exception(_lost())


def _lost() -> BrokenProcessPool:
    return BrokenProcessPool("a worker process has ended: it was killed, or it has crashed")


class _Worker:
    """A process, with one thread that writes its tasks and one that reads its answers."""

    def __init__(self) -> None:
        self.held: deque[Future[Any]] = deque()
        self.outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.answered = 0.0
        self._process: Any = None
        self._threads: list[threading.Thread] = []

    def start(self, collect: Callable[["_Worker", Any], None]) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        (inbox, tasks), (answers, replies) = context.Pipe(False), context.Pipe(False)
        with inbox, replies:
            ends = os.getpid(), inbox, replies
            self._process = context.Process(target=_serve, args=ends, env=_ONE_THREAD)
            self._process.start()
        for job in (lambda: self._write(tasks), lambda: collect(self, answers)):
            thread = threading.Thread(target=job, daemon=True)
            thread.start()
            self._threads.append(thread)

    def _write(self, tasks: Any) -> None:
        with contextlib.suppress(OSError), tasks:
            while task := self.outbox.get():
                tasks.send_bytes(task)

    def kill(self) -> None:
        self.outbox.put(None)
        if self._process is None or not self._process.is_alive():
            return
        if os.name != "posix":
            self._process.terminate()
            return
        for send in (os.kill, os.killpg):  # it has no group until it has started
            with contextlib.suppress(OSError):
                send(self._process.pid, signal.SIGKILL)

    def join(self) -> None:
        if self._process is not None and self._process.pid is not None:
            self._process.join()
        for thread in self._threads:
            thread.join(_PATIENCE)


def _serve(parent: int, tasks: Any, answers: Any) -> None:
    """Leave Ctrl-C to the calling process, and end when it does, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.killpg(0, signal.SIGKILL)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        os.setpgid(0, 0)  # so that the programs which the user's functions start end with it
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # and it may still print
        threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            answers.send_bytes(_answer(tasks.recv_bytes()))


def _answer(task: bytes) -> bytes:
    try:
        function, args, keywords = pickle.loads(task)
        return cloudpickle.dumps((function(*args, **keywords), None))
    except BaseException as error:
        return cloudpickle.dumps((None, portable_error(error)))


def portable_error(error: BaseException) -> BaseException:
    """A copy of a worker's error that the caller can load, with the traceback as a note."""
    where = "In a worker:\n" + "".join(traceback.format_exception(error)).rstrip()
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = PluginError(f"a worker raised {type(error).__name__}: {error}")
    copy.add_note(where)
    return copy
