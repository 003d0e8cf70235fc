"""A problem with a known optimum."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from bbbx.problem._problem import Problem


@dataclass(frozen=True, repr=False)
class Case:
    """A problem and its optimum, which was found without bbbx's search."""

    problem: Problem
    #: In the problem's own sense. None if it is infeasible, and infinite if it is unbounded.
    optimum: float | None
    #: Whether the continuous relaxation is known to be convex.
    convex: bool = False
    #: The problem in words or algebra, for the message of a failed check.
    statement: str = "a problem"
    _: KW_ONLY
    #: An optimal point, shaped like the variables, for `debug_solution`.
    solution: Any = field(default=None, compare=False)
    #: The objective's natural unit. Values smaller than this are compared as shares of it.
    unit: float = 1.0
    #: How far two float64 evaluations of the objective at one point may differ, beyond 1e-9 of it.
    rounding: float = 0.0
    #: Whether missing a row within the tolerance can gain much, as where rows are nearly parallel.
    #: Such a point may then beat `optimum`, or exist although that is None.
    soft_rows: bool = False

    def __repr__(self) -> str:
        outcome = "infeasible" if self.optimum is None else f"optimum {self.optimum:.10g}"
        return f"<{self.statement}: {outcome}>"
