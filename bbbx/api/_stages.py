"""Say what is under way, where there is no search to report on."""

import logging
import sys

from bbbx.search.state._limits import Limits

_log = logging.getLogger("bbbx")


class Stages:
    """Each stage gets a line as it begins, so the last line names the one that takes long."""

    def __init__(self, limits: Limits, progress: bool) -> None:
        self.limits, self._progress = limits, progress
        self.current = ""

    def begin(self, stage: str) -> None:
        self.current = stage
        self.tell(stage)

    def tell(self, news: str) -> None:
        line = f"{self.limits.elapsed:.1f} s  {news}"
        _log.info("%s", line)
        if self._progress:
            print(line, file=sys.stderr, flush=True)
