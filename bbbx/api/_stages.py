"""Say what is under way, where there is no search to report on."""

import logging
import sys
from typing import Any, TextIO

from bbbx.search.state._limits import Limits

_log = logging.getLogger("bbbx")


def stream_for(progress: Any) -> TextIO | None:
    """Where the `progress` option sends its lines, if anywhere."""
    if hasattr(progress, "write"):
        return progress
    return sys.stderr if progress else None


class Stages:
    """Each stage gets a line as it begins, so the last line names the one that takes long."""

    def __init__(self, limits: Limits, progress: Any) -> None:
        self.limits, self.stream = limits, stream_for(progress)
        self.current = ""

    def begin(self, stage: str) -> None:
        self.current = stage
        self.tell(stage)

    def tell(self, news: str) -> None:
        line = f"{self.limits.elapsed:.1f} s  {news}"
        _log.info("%s", line)
        if self.stream is not None:
            print(line, file=self.stream, flush=True)
