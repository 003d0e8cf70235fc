"""SIGINT and SIGTERM during a solve.

A handler's exception is raised wherever Python happens to be, which is how Ctrl-C gets out of a
long call of the user's function. But a finaliser, a callback from C or an `except` may swallow it.
So it is also kept, and raised again by `check_signals`, which goes with each look at the clock.
"""

import contextlib
import gc
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Self, TypeVar

T = TypeVar("T")

#: Those of the main thread's solves. A callback may start one within another.
_active: list["Signals"] = []
#: Those of them that hold an exception.
_signalled: list["Signals"] = []


def check_signals() -> None:
    """Raise what a signal's handler has raised, if the solve on this thread is still going on."""
    if _signalled and _is_main_thread():
        innermost = _active[-1]
        if innermost.pending and innermost.may_raise:
            raise innermost.pending


class Signals:
    """Within its `with` block, the program's handlers still run, but what they raise is kept.

    It comes out only of a step that is `interruptible`, so no signal can spoil the clean-up or the
    result. The owner answers for a KeyboardInterrupt. Anything else is raised after the block.
    """

    def __init__(self) -> None:
        self.pending: BaseException | None = None
        self.may_raise = False
        self._replaced: list[tuple[int, Any, Any]] = []

    def __enter__(self) -> Self:
        if _is_main_thread():
            _active.append(self)
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    self._replace(number, handler)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.leave()
        if error is None and self.pending and not isinstance(self.pending, KeyboardInterrupt):
            raise self.pending

    def leave(self) -> None:
        while self._replaced:
            self._restore()
        for listed in (_signalled, _active):
            if self in listed:
                listed.remove(self)

    def interruptible(self, step: Callable[[], T]) -> T:
        """Run a step that may be long. It is no `with` block, whose exit a signal could cut."""
        try:
            self.may_raise = True
            check_signals()
            return step()
        except KeyboardInterrupt as interrupt:
            self.pending = self.pending or interrupt
            raise
        except Exception as error:
            # JAX and Numba wrap what passes through them in errors of their own.
            if self.pending and self.pending is not error:
                raise self.pending from None
            raise
        finally:
            self.may_raise = False

    def acknowledge(self) -> None:
        """The search has stopped for Ctrl-C, so only another one interrupts a later step."""
        if isinstance(self.pending, KeyboardInterrupt):
            self.pending = None

    @contextlib.contextmanager
    def deferring_termination(self) -> Iterator[None]:
        """Within the block SIGTERM acts as Ctrl-C does. After it, it takes its course."""
        if self not in _active or signal.getsignal(signal.SIGTERM) in (None, signal.SIG_IGN):
            yield
            return
        received = []

        def interrupt(number: int, frame: FrameType | None) -> None:
            received.append(number)
            raise KeyboardInterrupt

        self._replace(signal.SIGTERM, interrupt)
        try:
            yield
        finally:
            if self._replaced:  # unless this is a forked child
                self._restore()
            if received:
                signal.raise_signal(signal.SIGTERM)

    def _replace(self, number: int, handler: Callable[[int, FrameType | None], Any]) -> None:
        def keeping(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except BaseException as raised:
                if self not in _active:
                    raise
                self._keep(raised)
                # The handler of a solve within this one has called this one, and decides.
                if self is not _active[-1] or (self.may_raise and not _is_in_finaliser(frame)):
                    raise

        self._replaced.append((number, keeping, signal.signal(number, keeping)))

    def _keep(self, raised: BaseException) -> None:
        if self.pending is None or not isinstance(raised, KeyboardInterrupt):
            self.pending = raised
        if self not in _signalled:
            _signalled.append(self)

    def _restore(self) -> None:
        """A handler that the user's code has installed in the meantime stays."""
        number, ours, previous = self._replaced.pop()
        if signal.getsignal(number) is ours:
            signal.signal(number, previous)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _is_in_finaliser(frame: FrameType | None) -> bool:
    """There Python would only print an exception, and leave the finaliser's work half done."""
    callbacks = [getattr(callback, "__code__", None) for callback in gc.callbacks]
    while frame and frame.f_code.co_name != "__del__" and frame.f_code not in callbacks:
        frame = frame.f_back
    return frame is not None


def _leave_all() -> None:
    """A process that the user's function forks is no part of the solve."""
    while _active:
        _active[-1].leave()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_all)
