"""The checkpoint file of one solve: when it may be resumed, and when it is written."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bbbx.base._errors import InputError
from bbbx.base._json_file import Format, as_path, check_writable, write_atomically
from bbbx.base._text import printable
from bbbx.base._tolerances import ABSOLUTE_GAP
from bbbx.checkpoint import _snapshot
from bbbx.checkpoint._identity import AnotherProblem, Identity, Match
from bbbx.compiled._deadline import Clock
from bbbx.problem._instance import Instance
from bbbx.problem._problem import Problem
from bbbx.result._values import Stats
from bbbx.search.method._pace import walk_briefly
from bbbx.search.state._options import Options
from bbbx.search.strategy._global import goes_global
from bbbx.search.strategy._search import Search, Stage

FORMAT = Format(
    "bbbx checkpoint", 3, "It is left as it is. Give another path, or delete it to start anew."
)
SAVE_SECONDS = 10.0
_LOOK_SECONDS = 0.05  # between two looks at the clock, nodes permitting
_EFFORTS = (False, None, True)  # of `prove`, rising

_log = logging.getLogger("bbbx")


def _gap_demand(saved: float | None, now: float | None) -> tuple[bool, str]:
    if saved is None:
        return now is None or now >= ABSOLUTE_GAP, f", or {ABSOLUTE_GAP} or more"
    return saved <= (ABSOLUTE_GAP if now is None else now), " or more"


def _conflict(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """The first option under which the saved refusals would not serve, and what would do."""
    demands = {
        "classic": (now["classic"] == saved["classic"], ""),
        "convex": (now["convex"] == saved["convex"], ""),
        "shift": (now["shift"] == saved["shift"], ""),
        "rel_gap": (now["rel_gap"] >= saved["rel_gap"], " or more"),
        "abs_gap": _gap_demand(saved["abs_gap"], now["abs_gap"]),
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
        self._match, self._has_lost_bound, self._due = Match.SAME, False, 0.0
        if record and self._saved is not None:
            fault = "holds a search but not its tree, so it cannot go on with record=True"
            raise FORMAT.refusal(self._name, fault)

    def identify(
        self, problem: Problem, args: Any, instance: Instance, retrace: bool, clock: Clock
    ) -> Options:
        """Refuse a file that was saved for something else. Return the options to go on with."""
        options = self._options
        settings = {
            "classic": bool(options.classic),
            "convex": problem.convex,
            "shift": options.shift,
            "rel_gap": float(options.rel_gap),
            "abs_gap": None if options.abs_gap is None else float(options.abs_gap),
            "keep": int(options.keep),
            "prove": options.prove,
        }
        with np.errstate(all="ignore"):
            identity = Identity(problem, args, instance, clock)
            self._identity = {"problem": identity.data, "options": settings}
        if self._saved is None:
            return options
        with FORMAT.reading(self._name):
            self._match = self._judge(identity, self._saved, retrace)
            if conflict := _conflict(self._saved["options"], settings):
                raise FORMAT.refusal(self._name, conflict)
            if options.abs_gap is None and self._match is not Match.ALIKE:
                settings["abs_gap"] = gap = self._saved["options"]["abs_gap"]
                options = replace(options, abs_gap=gap)  # its refusals were made with that one
        return options

    def _judge(self, identity: Identity, saved: Mapping[str, Any], retrace: bool) -> Match:
        try:
            match = identity.match(saved["problem"])
        except AnotherProblem as how:
            raise FORMAT.refusal(self._name, f"was saved for another problem: {how}") from None
        if match is not Match.OPAQUE:
            return match
        if not retrace:  # the user's word that nothing has changed
            return Match.SAME
        # To go on from the end would be to return the old answer without a look.
        return Match.ALIKE if saved["search"]["stage"] == Stage.DONE else match

    def stats(self) -> Stats:
        """The counters to go on from."""
        if self._saved is None or self._match is Match.ALIKE:
            return Stats()
        with FORMAT.reading(self._name):
            return _snapshot.saved_stats(self._saved["search"])

    def resume(self, search: Search) -> None:
        if self._saved is None:
            return
        state = search.state
        try:
            with FORMAT.reading(self._name):
                self._restore(search, self._saved["search"])
        except _snapshot.ForeignPoint:
            fault = "was saved for another problem: its best point does not hold in this one"
            raise FORMAT.refusal(self._name, fault) from None
        # Version 1 counted no work, and its searches ended where the global search begins.
        is_older = "work" not in self._saved["search"]["counters"] and goes_global(search.solvers)
        has_more_effort = self._saved["options"]["prove"] != self._options.prove
        if search.stage is Stage.DONE and (has_more_effort or (is_older and not search.is_settled)):
            search.stage = Stage.MAIN if search.solvers.presolved.convex else Stage.PROOF
        state.limits.nodes += state.stats.nodes
        state.stats.setup_seconds = state.limits.elapsed

    def _restore(self, search: Search, data: Mapping[str, Any]) -> None:
        if not _snapshot.restore_points(search, data):
            _log.warning(
                "bbbx: the search starts afresh, as a point in %s misses a constraint by too much "
                "for that constraint's units.",
                self._name,
            )
        elif self._match is Match.SAME:
            _snapshot.restore(search, data)
        elif self._match is Match.ALIKE:
            _log.warning(
                "bbbx: the search starts afresh from the points in %s, as the functions cannot be "
                "shown to be the same. An upgrade, another machine or a callback can cause that.",
                self._name,
            )
        elif _snapshot.restore_without_bounds(search, data):
            self._has_lost_bound = True
            _log.warning(
                "bbbx: the bounds in %s are dropped, as the functions call code that may have "
                "changed. If it has not, retrace=False keeps them.",
                self._name,
            )

    def reopen(self, search: Search) -> bool:
        """Start a search anew if it has ended without the bounds that were dropped.

        Not under a limit: a program that calls until the search has finished would never end.
        """
        limits = search.state.limits
        is_limited = min(limits.seconds, limits.nodes) < math.inf
        if not self._has_lost_bound or is_limited or search.is_settled:
            return False
        search.stage = Stage.MAIN
        return True

    @contextlib.contextmanager
    def saving(self, search: Search) -> Iterator[None]:
        """Save from time to time within the block, and however it ends."""
        if search.stage is Stage.DONE:
            yield
            return
        self._due = time.monotonic() + SAVE_SECONDS
        search.walker = partial(walk_briefly, seconds=_LOOK_SECONDS, steps=50)
        search.observers.append(partial(self._save_if_due, search))
        try:
            yield
        finally:
            try:
                self._save(search)
            except KeyboardInterrupt:  # from the handler of a signal that is not held back
                self._save(search)
                raise

    def _save_if_due(self, search: Search) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + SAVE_SECONDS
            self._save(search)

    def _save(self, search: Search) -> None:
        """A full disk must not cost the search or its result, so a failure is only logged."""
        text = FORMAT.dumps({**self._identity, "search": _snapshot.snapshot(search)})
        try:
            write_atomically(self._path, text)
        except InputError as failure:
            _log.warning("bbbx: the checkpoint was not saved: %s", failure)
