"""Run tasks in other processes, without ever forking one in which JAX has started."""

import contextlib
import numbers
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from bbbx.base._errors import InputError

T = TypeVar("T")
R = TypeVar("R")

# Each worker has one core, so a thread pool in its linear algebra would only fight the others.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def check_workers(workers: Any, executor: Any) -> None:
    """Refuse a `workers` or an `executor` that cannot be used. Either may be None."""
    whole = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if workers is not None and not (whole and workers >= 1):
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"not {executor!r}"
        )


def start_pool(size: int) -> Executor:
    """Fresh interpreters. They do not import `__main__`, so a script needs no guard."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(size, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the calling process, and end when it does, even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def end_pool(pool: Any) -> None:
    """End the workers at once.

    If a task is still in the pipe, loky leaves the thread that writes it blocked for ever, with its
    files and semaphores. Closing the other end lets it go.
    """
    queue = getattr(pool, "_call_queue", None)
    pool.shutdown(kill_workers=True)
    with contextlib.suppress(AttributeError, OSError):
        queue._reader.close()  # type: ignore[union-attr]
        queue._thread.join(1.0)  # type: ignore[union-attr]


def as_executor(executor: Any) -> Executor:
    """An Executor as it is, or a Dask client as an Executor that runs equal tasks again."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def pack(value: Any) -> bytes:
    """Pickle a value for a worker, with its lambdas and closures."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as failure:
        raise InputError(
            f"the problem or a plugin cannot be sent to a worker: {failure}. "
            "Remove what cannot be pickled, or leave out workers and executor."
        ) from failure


def map_tasks(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    workers: int | None = None,
    executor: Any = None,
) -> list[R]:
    """`function` of each item, in order: on the executor, on `workers` new processes, or here."""
    check_workers(workers, executor)
    items = list(items)
    if executor is not None:
        return _gather(as_executor(executor), function, items)
    if (count := min(workers or 1, len(items))) <= 1:
        return [function(item) for item in items]
    pool = start_pool(count)
    try:
        return _gather(pool, function, items)
    finally:
        end_pool(pool)


def _gather(executor: Executor, function: Callable[[T], R], items: list[T]) -> list[R]:
    packed_function, packed_items = pack(function), [pack(item) for item in items]
    futures = [executor.submit(_run, packed_function, item) for item in packed_items]
    try:
        return [pickle.loads(future.result()) for future in futures]
    finally:
        for future in futures:
            future.cancel()


def _run(function: bytes, item: bytes) -> bytes:
    return pack(pickle.loads(function)(pickle.loads(item)))
