"""What a solve returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from bbbx.base._errors import InputError
from bbbx.base._json_file import as_path, write_atomically
from bbbx.base._text import printable
from bbbx.result._json import FORMAT, fields_of, to_json
from bbbx.result._values import (
    Milestone,
    Multipliers,
    Solution,
    Stats,
    Status,
    StoppedBy,
    relative_gap,
)

_SHOWN = 24  # variables


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. Values are in the user's own sense, minimised or maximised."""

    #: The best point: the variables' pytree in NumPy float64. None without one.
    x: Any
    fun: float | None
    #: No feasible point is better than this. It is infinite where nothing is proved.
    bound: float
    status: Status
    stopped_by: StoppedBy
    message: str
    stats: Stats
    #: Whether the search could rely on convexity: proved, reached by the α-shift, or declared.
    convex: bool = False
    multipliers: Multipliers | None = None
    #: The best points found, the best first: as many as `keep` asks for.
    solutions: tuple[Solution, ...] = ()
    #: For each function that the α-shift changed, by name, its α for each flat variable.
    shifts: Mapping[str, Any] = field(default_factory=dict)
    history: tuple[Milestone, ...] = ()
    #: The tree, with `record=True`.
    trace: Any = None
    #: The name of each flat variable.
    names: tuple[str, ...] = ()
    #: Whether `x` is proved optimal, or else was seen to be a local optimum when the search ended.
    local_optimum: bool = False

    @property
    def gap(self) -> float:
        """|fun − bound| ÷ |fun|, or |bound| where fun is 0. Infinite without either."""
        return relative_gap(self.fun, self.bound)

    @property
    def success(self) -> bool:
        """Whether `x` is optimal, or the search ended by itself at a local optimum."""
        ended = self.status is Status.FEASIBLE and self.stopped_by is StoppedBy.FINISHED
        return (ended and self.local_optimum) or self.status is Status.OPTIMAL

    def to_json(self) -> str:
        """The whole result as versioned JSON, which every later release can read."""
        return to_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> "Result":
        """The result that `to_json` wrote. Damaged or newer text raises `InputError`."""
        if not isinstance(text, str | bytes):
            raise InputError(
                f"from_json takes text, not {type(text).__name__}. Result.load reads files."
            )
        return Result(**fields_of(FORMAT.loads(text, "the text"), "the text"))

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json` to a file, atomically."""
        write_atomically(as_path(path, "path"), self.to_json())

    @staticmethod
    def load(path: str | PathLike[str]) -> "Result":
        """The result that `save` wrote."""
        path = as_path(path, "path")
        return Result(**fields_of(FORMAT.read(path), printable(path)))

    def __repr__(self) -> str:
        return _summary(self)


def _variables(result: Result) -> list[str]:
    import jax  # workers hold results but never show one

    values = np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(result.x))])
    pairs = list(zip(result.names, values, strict=False))
    kept = pairs if len(pairs) <= _SHOWN else [pair for pair in pairs if abs(pair[1]) > 1e-12]
    shown = [(printable(name), value) for name, value in kept[:_SHOWN]]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [f"  {name:<{width}} = {value:.10g}" for name, value in shown]
    if len(shown) < len(pairs):
        zeros = ", all 0" if len(kept) <= _SHOWN else ""
        lines.append(f"  and {len(pairs) - len(shown)} more{zeros}")
    return lines


def _summary(result: Result) -> str:
    stats = result.stats
    lines = [f"status     {result.status}", f"           {printable(result.message)}"]
    if result.fun is not None:
        lines.append(f"objective  {result.fun:.10g}")
    if math.isfinite(result.bound):
        beside = f" (gap {result.gap:.2g})" if math.isfinite(result.gap) else ""
        lines.append(f"bound      {result.bound:.10g}{beside}")
    for name, alpha in list(result.shifts.items())[:3]:
        lines.append(f"shifted    {printable(name)}, by α up to {np.max(alpha):.4g}")
    lines.append(
        f"search     {stats.nodes:,} nodes, {stats.optimizations:,} optimizations, "
        f"at most {stats.max_stored} stored, {stats.seconds:.2f} s"
    )
    return "\n".join(lines if result.x is None else [*lines, "variables", *_variables(result)])
