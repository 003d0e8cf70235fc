"""Which problem a checkpoint belongs to, and so how much of it may be believed."""

import contextlib
import enum
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._json_file import spelled
from bbbx.base._tolerances import CONSTANTS_ROUNDING
from bbbx.base._version import VERSION
from bbbx.checkpoint import _fingerprint
from bbbx.checkpoint._trace_hash import TraceHash
from bbbx.compiled._deadline import Clock
from bbbx.problem._arguments import concrete, separate
from bbbx.problem._instance import Instance
from bbbx.problem._problem import Problem, as_arguments
from bbbx.problem._retrace import traced_for
from bbbx.tracing.lowering._afresh import remembering


class Match(enum.Enum):
    """How a file's problem compares with the one in hand."""

    SAME = enum.auto()
    #: The same trace, but it calls code that may have changed.
    OPAQUE = enum.auto()
    #: Another trace, for which an upgrade or another machine's rounding can account.
    ALIKE = enum.auto()


class AnotherProblem(Exception):
    """Its message says what differs."""


class Identity:
    def __init__(self, problem: Problem, args: Any, instance: Instance, clock: Clock) -> None:
        self._instance, self._clock = instance, clock
        self._args = as_arguments(problem.args if args is None else args)
        self._functions = functions = traced_for(problem, instance.layout, self._args, False, clock)
        signature = functions.signature
        self._arrays = concrete(separate(self._args, signature.tables)[1], signature.slots)
        ready = [block.rows for block in functions.blocks if block.rows is not None]
        self._ready = [part for rows in ready for part in (rows.values, rows.offset)]
        patterns = [np.asarray(part, np.int64) for rows in ready for part in rows.pattern]
        arrays = [*self._arrays, *self._ready, *patterns]
        self._hash = TraceHash(functions.trace.jaxpr, arrays, clock)

    @cached_property
    def data(self) -> dict[str, Any]:
        """The field `problem` of a file."""
        # The arrays in the trace of an .nl file are bbbx's own, which a release may rearrange.
        arrays = self._ready if self._functions.is_fixed else self._hash.floats
        tables = np.concatenate([np.empty(0), *(a.ravel() for a in arrays if a.size > 1)])
        samples = [self._values(x) for x in self._points()]
        self._clock.check()
        return {
            **_fingerprint.outline(self._instance, self._args),
            "objective": [spelled(values[0]) for values in samples],
            "rows": [_fingerprint.group_sums(np.sort(values[1:])) for values in samples],
            "trace": {
                "exact": self._hash.exact,
                "operations": self._hash.operations,
                "constants": _sums(self._hash.floats),
                "args": _sums(self._arrays),
                "tables": _extent(tables),
                "releases": {"bbbx": VERSION, "jax": jax.__version__, "numpy": np.__version__},
            },
        }

    def match(self, saved: Mapping[str, Any]) -> Match:
        if "trace" not in saved:  # versions 1 and 2
            older = _fingerprint.fingerprint(self._instance, self._args)
            _refuse(_fingerprint.difference(saved, older))
            return Match.SAME
        now, then, here = self.data, saved["trace"], self.data["trace"]
        is_exact = then["exact"] == here["exact"]
        if not is_exact and self._arrays and _are_close(then["args"], here["args"]):
            saved = {**saved, "args": now["args"]}  # they may differ by rounding
        _refuse(_fingerprint.outline_difference(saved, now))
        if is_exact and not self._hash.is_opaque:
            return Match.SAME
        _refuse(_fingerprint.sample_difference(saved, now))
        if is_exact:
            return Match.OPAQUE
        is_upgraded = then["releases"] != here["releases"]
        if not is_upgraded and then["operations"] != here["operations"]:
            _refuse("the functions' operations, or whole numbers that they read, differ")
        part = "tables" if is_upgraded else "constants"
        if not _are_close(then[part], here[part]):
            _refuse("a number that the functions read differs")
        return Match.ALIKE

    def _points(self) -> Iterable[Floats]:
        """A black box may accept only the points that a search would give it."""
        points = _fingerprint.sample_points(self._instance.model)
        return map(self._instance.layout.nearest, points) if self._hash.is_opaque else points

    def _values(self, x: Floats) -> Floats:
        """By the user's own functions, which need no derivative. They may refuse a corner."""
        functions = self._functions
        with contextlib.suppress(Exception), remembering(functions.trace.key):
            return functions.evaluate(x, self._arrays)
        return np.full(functions.trace.functions, math.nan)


def _refuse(difference: str | None) -> None:
    if difference:
        raise AnotherProblem(difference)


def _sums(arrays: Iterable[np.ndarray]) -> list[float]:
    """A sum that any entry moves, in any units, and its size, by which rounding is judged."""
    totals, sizes = [], []
    for array in arrays:
        values = np.ravel(array).astype(np.float64)
        largest = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
        terms = _fingerprint.squeezed(values) + _fingerprint.squeezed(values / largest)
        terms = np.append(terms * (1.0 + _fingerprint.scatter(len(terms), 0)), math.log(largest))
        totals.append(terms.sum())
        sizes.append(np.abs(terms).sum())
    return [math.fsum(totals), math.fsum(sizes)]


def _extent(values: Floats) -> list[float]:
    """The like for the distinct values, however a release of JAX lays them out or repeats them."""
    distinct = np.unique(_fingerprint.squeezed(values))
    # Rounding may part two equal values. As a sum over the gaps, this does not jump when it does.
    return [math.fsum(np.diff(distinct) ** 2), math.fsum(np.diff(distinct) * np.abs(distinct[1:]))]


def _are_close(then: list[float], here: list[float]) -> bool:
    return abs(then[0] - here[0]) <= CONSTANTS_ROUNDING * max(then[1], here[1])
