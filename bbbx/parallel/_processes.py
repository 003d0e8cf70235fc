"""The processes of `workers=N`. None outlives the search, however that ends."""

import contextlib
import os
import signal
import threading
import time
from concurrent.futures import Executor
from typing import Any

from bbbx._pool import _ONE_THREAD


def start_pool(size: int) -> Executor:
    """Fresh interpreters that do not import `__main__`: JAX is never forked."""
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
