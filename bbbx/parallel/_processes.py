"""Run tasks in other processes, without ever forking one in which JAX has started."""

import numbers
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

import cloudpickle

from bbbx.base._errors import InputError
from bbbx.parallel._process_pool import ProcessPool

T = TypeVar("T")
R = TypeVar("R")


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


def as_executor(executor: Any) -> Executor:
    """An Executor as it is, or a Dask client as an Executor that runs equal tasks again."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def pack(value: Any) -> bytes:
    """Pickle a value for a worker, with its lambdas and closures."""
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
    with ProcessPool(count) as pool:
        return _gather(pool, function, items)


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
