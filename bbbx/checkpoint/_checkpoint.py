"""The checkpoint file of one solve: when it may be resumed, and when it is written."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from bbbx.base._errors import InputError
from bbbx.base._json_file import Format, as_path, check_writable, write_atomically
from bbbx.base._text import printable
from bbbx.checkpoint._fingerprint import difference, fingerprint
from bbbx.checkpoint._snapshot import ForeignPoint, restore, saved_stats, snapshot
from bbbx.problem._instance import Instance
from bbbx.result._values import Stats
from bbbx.search.method._pace import walk_briefly
from bbbx.search.state._options import Options
from bbbx.search.strategy._global import goes_global
from bbbx.search.strategy._search import Search, Stage

FORMAT = Format(
    "bbbx checkpoint", 2, "It is left as it is. Give another path, or delete it to start anew."
)
SAVE_SECONDS = 10.0
_LOOK_SECONDS = 0.05  # between two looks at the clock, nodes permitting
_EFFORTS = (False, None, True)  # of `prove`, rising

_log = logging.getLogger("bbbx")


def _conflict(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first option under which the saved refusals would not serve, and what would do."""
    demands = {
        "classic": (now["classic"] == saved["classic"], ""),
        "convex": (now["convex"] == saved["convex"], ""),
        "shift": (now["shift"] == saved["shift"], ""),
        "rel_gap": (now["rel_gap"] >= saved["rel_gap"], " or more"),
        "abs_gap": (now["abs_gap"] >= saved["abs_gap"], " or more"),
        "keep": (now["keep"] <= saved["keep"], " or less"),
        "prove": (_EFFORTS.index(now["prove"]) >= _EFFORTS.index(saved["prove"]), ""),
    }
    for name, (met, leeway) in demands.items():
        if not met:
            return (
                f"holds a search that cannot go on with {name}={now[name]!r}: "
                f"it needs {name}={saved[name]!r}{leeway}"
            )
    return None


class Checkpoint:
    """Made before set-up, so that a file that cannot be used is reported at once."""

    def __init__(self, path: Any, options: Options, record: bool) -> None:
        given = as_path(path, "checkpoint")
        check_writable(given)
        self._path, self._name, self._options = given.absolute(), printable(given), options
        self._saved = FORMAT.read(given) if given.exists() else None
        self._identity: dict[str, Any] = {}
        self._due = 0.0
        if record and self._saved is not None:
            fault = "holds a search but not its tree, so it cannot go on with record=True"
            raise FORMAT.refusal(self._name, fault)

    def identify(self, instance: Instance, args: Any, convex: bool | None) -> None:
        """Note what is being solved, and refuse a file that was saved for something else."""
        options = self._options
        settings = {
            "classic": bool(options.classic),
            "convex": convex,
            "shift": options.shift,
            "rel_gap": float(options.rel_gap),
            "abs_gap": float(options.abs_gap),
            "keep": int(options.keep),
            "prove": options.prove,
        }
        self._identity = {"problem": fingerprint(instance, args), "options": settings}
        if self._saved is None:
            return
        with FORMAT.reading(self._name):
            if how := difference(self._saved["problem"], self._identity["problem"]):
                raise FORMAT.refusal(self._name, f"was saved for another problem: {how}")
            if conflict := _conflict(self._saved["options"], settings):
                raise FORMAT.refusal(self._name, conflict)

    def stats(self) -> Stats:
        """The counters to go on from."""
        with FORMAT.reading(self._name):
            return Stats() if self._saved is None else saved_stats(self._saved["search"])

    def resume(self, search: Search) -> None:
        if self._saved is None:
            return
        progress = search.progress
        try:
            with FORMAT.reading(self._name):
                restore(search, self._saved["search"])
        except ForeignPoint:
            fault = "was saved for another problem: its best point does not hold in this one"
            raise FORMAT.refusal(self._name, fault) from None
        # Version 1 counted no work, and its searches ended where the global search begins.
        is_older = "work" not in self._saved["search"]["counters"] and goes_global(search.tools)
        has_more_effort = self._saved["options"]["prove"] != self._options.prove
        if search.stage is Stage.DONE and (has_more_effort or (is_older and not search.is_settled)):
            search.stage = Stage.MAIN if search.tools.prepared.convex else Stage.PROOF
        progress.limits.nodes += progress.stats.nodes
        progress.stats.setup_seconds = progress.limits.elapsed

    @contextlib.contextmanager
    def saving(self, search: Search) -> Iterator[None]:
        """Save from time to time within the block, and however it ends."""
        if search.stage is Stage.DONE:
            yield
            return
        self._due = time.monotonic() + SAVE_SECONDS
        search.walker = partial(walk_briefly, seconds=_LOOK_SECONDS, steps=50)
        search.observers.append(partial(self._save_if_due, search))
        with _Termination() as termination:
            try:
                yield
            finally:
                termination.interrupts = False
                self._save(search)

    def _save_if_due(self, search: Search) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + SAVE_SECONDS
            self._save(search)

    def _save(self, search: Search) -> None:
        """A full disk must not cost the search or its result, so a failure is only logged."""
        text = FORMAT.dumps({**self._identity, "search": snapshot(search)})
        try:
            write_atomically(self._path, text)
        except InputError as failure:
            _log.warning("bbbx: the checkpoint was not saved: %s", failure)


class _Termination:
    """Within the block SIGTERM stops the search as Ctrl-C does. After it, it takes its course."""

    def __init__(self) -> None:
        self.interrupts, self._received = True, False
        self._previous: Any = None

    def __enter__(self) -> "_Termination":
        handled = signal.getsignal(signal.SIGTERM) not in (None, signal.SIG_IGN)
        if handled and threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGTERM, self._handle)
        return self

    def _handle(self, *details: object) -> None:
        self._received = True
        if self.interrupts:
            self.interrupts = False
            raise KeyboardInterrupt

    def __exit__(self, *exception: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGTERM, self._previous)
        if self._received:
            os.kill(os.getpid(), signal.SIGTERM)
