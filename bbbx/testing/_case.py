"""A problem with a known optimum."""

from dataclasses import dataclass

from bbbx._problem import Problem


@dataclass(frozen=True, repr=False)
class Case:
    """A problem and its optimum, which was found without bbbx's search."""

    problem: Problem
    #: In the problem's own sense. None if the problem is infeasible.
    optimum: float | None
    #: Whether the continuous relaxation is known to be convex.
    convex: bool = False
    #: The problem in words or algebra, for the message of a failed check.
    statement: str = "a problem"

    def __repr__(self) -> str:
        outcome = "infeasible" if self.optimum is None else f"optimum {self.optimum:.10g}"
        return f"<{self.statement}: {outcome}>"
