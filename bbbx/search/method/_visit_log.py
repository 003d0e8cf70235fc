"""Write a tree search's visits into a trace."""

import math

from bbbx.result._visits import Reason, Trace, Visit
from bbbx.search.bounds._node_solver import CheckedAnswer
from bbbx.search.state._incumbents import Incumbents
from bbbx.search.state._path import Path, Wing


def _state(wings: list[Wing], current: Wing, accepted: bool) -> str:
    """The label of §I.3: the left and the right wing, each unexplored, accepted or refused."""

    def letter(wing: Wing) -> str:
        if wing is current:
            return "A" if accepted else "R"
        return "R" if not wing.is_open else "A" if wing.visited else "O"

    letters = "".join(letter(wing) for wing in sorted(wings, key=lambda wing: wing.step))
    return letters + ("2" if accepted else "4" if letters == "RR" else "3")


class VisitLog:
    def __init__(self, trace: Trace, incumbents: Incumbents, sign: float, any_node: bool) -> None:
        """With `any_node`, a node that is not terminal may find an incumbent too."""
        self._any_node = any_node
        self._trace, self._incumbents, self._sign = trace, incumbents, sign
        self._best = incumbents.best

    def note(self, path: Path, reason: Reason | None, answer: CheckedAnswer) -> int:
        """Record the node at the end of the path, and return its number."""
        solved, levels = None if math.isnan(answer.value) else answer, path.levels()
        wings = path.wings(len(levels) - 1) if levels else []
        wing = wings[levels[-1].side] if levels else None
        previous, self._best = self._best, self._incumbents.best
        root_state = "A2" if reason is None else "R1"
        postsolve = self._incumbents.postsolve
        spans = [(postsolve.number(level.variable), level.low, level.high) for level in levels]
        visit = Visit(
            number=len(self._trace),
            parent=levels[-1].number if wing and levels[-1].number >= 0 else None,
            fixed=tuple((j, low) for j, low, high in spans if low == high),
            x=postsolve.backward(solved.x) if solved and solved.x is not None else None,
            value=self._sign * solved.value if solved else None,
            state=_state(wings, wing, reason is None) if wing else root_state,
            reason=reason,
            wing=wing.step if wing else 0,
            improved=self._best is not previous and (reason is Reason.TERMINAL or self._any_node),
            ranges=tuple(span for span in spans if span[1] < span[2]),
            restricts=bool(spans) and spans[-1][1] < spans[-1][2],
        )
        self._trace.visits.append(visit)
        return visit.number
