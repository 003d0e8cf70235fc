"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from bbbx.base._json_file import as_path, write_atomically
from bbbx.result._json import fields_from_file, fields_from_text, to_json
from bbbx.result._summary import summary
from bbbx.result._values import (
    Milestone,
    Multipliers,
    Solution,
    Stats,
    Status,
    StoppedBy,
    relative_gap,
)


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
        return to_json(vars(self))

    @staticmethod
    def from_json(text: str | bytes) -> "Result":
        """The result that `to_json` wrote. Damaged or newer text raises `InputError`."""
        return Result(**fields_from_text(text))

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json` to a file, atomically."""
        write_atomically(as_path(path, "path"), self.to_json())

    @staticmethod
    def load(path: str | PathLike[str]) -> "Result":
        """The result that `save` wrote."""
        return Result(**fields_from_file(path))

    def __repr__(self) -> str:
        return summary(vars(self))
