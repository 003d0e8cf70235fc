"""Say how far a compile has come, in whole lines, which suit a notebook and a log too."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

from numba.core import event

from bbbx.compiled._kernel import Kernel, name_of
from bbbx.compiled._schedule import shares

_SECONDS_BETWEEN_REPORTS = 4.0


class CompileProgress:
    def __init__(self, kernels: Collection[Kernel], tell: Callable[[str], None]) -> None:
        self._kernels, self._tell = kernels, tell
        self._left = shares(kernels)
        self._started = self._told = time.monotonic()

    def announce(self, cores: int) -> None:
        what = f"{len(self._kernels)} kernels" if len(self._kernels) > 1 else "a kernel"
        news = f"bbbx: compiling {what}" + (f" on {cores} cores" if cores > 1 else "")
        if all(kernel.is_kept for kernel in self._kernels):
            self._tell(f"{news}. This happens once, and is cached.")
        else:
            self._tell(f"{news}. No cache can be written: NUMBA_CACHE_DIR names its folder.")

    def note(self, name: str) -> None:
        """The function of this name has been compiled."""
        self._left.pop(name, None)
        if (now := time.monotonic()) - self._told >= _SECONDS_BETWEEN_REPORTS and self._left:
            self._told, done = now, min(1 - sum(self._left.values()), 0.99)
            self._tell(f"bbbx: {max(done, 0):.0%} compiled after {now - self._started:.0f} s")

    def end(self) -> None:
        if self._told > self._started:
            self._tell(f"bbbx: compiling took {time.monotonic() - self._started:.0f} s")


@contextlib.contextmanager
def noting(note: Callable[[str], None]) -> Iterator[None]:
    """Pass on the name of each function that Numba compiles in this process meanwhile."""

    class Listener(event.Listener):
        def on_start(self, happening: Any) -> None:
            pass

        def on_end(self, happening: Any) -> None:
            note(name_of(happening.data["dispatcher"].py_func))

    with event.install_listener("numba:compile", Listener()):
        yield
