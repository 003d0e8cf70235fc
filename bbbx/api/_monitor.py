"""Watch a solve: its stages, its history, the user's callback, the log and the live line."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any, Self, TextIO

from bbbx.api._report import Reporter
from bbbx.result._result import Result
from bbbx.result._values import Milestone, StoppedBy, relative_gap
from bbbx.search.state._limits import Limits, Stop

_log = logging.getLogger("bbbx")
_LIVE_SECONDS = 0.1  # between two updates of the live line
_LINE_SECONDS = 5.0  # between two plain lines, unless there is a new incumbent


class Stages:
    """Each stage of set-up gets a line as it begins, so the last names the one that takes long."""

    def __init__(self, limits: Limits, progress: Any) -> None:
        self.limits, self.current = limits, ""
        #: Where the `progress` option sends its lines, if anywhere.
        self.stream = progress if hasattr(progress, "write") else sys.stderr if progress else None

    def begin(self, stage: str) -> None:
        self.current = stage
        self.tell(stage)

    def tell(self, news: str) -> None:
        _tell(f"{self.limits.elapsed:.1f} s  {news}", self.stream)


def _tell(line: str, stream: TextIO | None) -> None:
    _log.info("%s", line)
    if stream is not None:
        print(line, file=stream, flush=True)


def _line(now: Milestone, share: float) -> str:
    gap = relative_gap(now.fun, now.bound)
    incumbent = "none" if now.fun is None else f"{now.fun:.7g}"
    return (
        f"{now.seconds:.1f} s  nodes {now.nodes:,}  incumbent {incumbent}  bound {now.bound:.7g}  "
        f"gap {f'{gap:.2%}' if gap < 100 else '-'}  done {share:.0%}"
    )


def call_back(callback: Callable[[Result], Any], result: Result) -> None:
    try:
        stop = callback(result)
    except StopIteration:
        stop = True
    if stop:
        raise Stop(StoppedBy.CALLBACK)


@contextlib.contextmanager
def attaching(so_far: Callable[[StoppedBy], Result]) -> Iterator[None]:
    """An error that passes through gets the result so far as its `result`."""
    try:
        yield
    except Stop:
        raise
    except Exception as error:
        with contextlib.suppress(AttributeError):
            error.result = so_far(StoppedBy.INTERRUPT)  # type: ignore[attr-defined]
        raise


class Monitor:
    def __init__(
        self, reporter: Reporter, callback: Callable[[Result], Any] | None, stream: TextIO | None
    ) -> None:
        self._reporter, self._callback, self._stream = reporter, callback, stream
        self._search = reporter.search
        self._live: Any = None
        self._next_look, self._next_line = 0.0, _LINE_SECONDS

    def __enter__(self) -> Self:
        self._search.observers.append(self._tick)
        self._search.incumbents.on_improvement = self._improved
        if getattr(self._stream, "isatty", bool)():
            from rich.console import Console
            from rich.live import Live

            self._live = Live(console=Console(file=self._stream), auto_refresh=False)
            self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._search.incumbents.on_improvement = None
        self._show(lasting=True)
        if self._live:
            self._live.stop()

    def _tick(self) -> None:
        seconds = self._search.state.limits.elapsed
        if seconds >= self._next_look:
            self._next_look = seconds + min(_LIVE_SECONDS, seconds / 4)
            self._show(lasting=seconds >= self._next_line)

    def _improved(self) -> None:
        self._show(lasting=True)
        if self._callback:
            call_back(self._callback, self._reporter.so_far(StoppedBy.CALLBACK))

    def _show(self, lasting: bool) -> None:
        now = self._reporter.milestone()
        if self._stream is None and not _log.isEnabledFor(logging.INFO):
            return
        line = _line(now, self._search.share_done)
        if self._live:
            from rich.text import Text

            self._live.update(Text(line, no_wrap=True), refresh=True)
        if lasting:
            self._next_line = now.seconds + _LINE_SECONDS
            _tell(line, None if self._live else self._stream)
