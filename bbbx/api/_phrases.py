"""Pieces of the sentences in messages and reports."""

from collections.abc import Sequence

from bbbx.base._text import printable
from bbbx.result._values import Status, StoppedBy

STOPS = {
    StoppedBy.TIME_LIMIT: "The time limit was reached",
    StoppedBy.NODE_LIMIT: "The node limit was reached",
    StoppedBy.CALLBACK: "The callback stopped the search",
    StoppedBy.INTERRUPT: "The search was interrupted",
}
UNPROVED = {
    Status.FEASIBLE: "The point is feasible, but not proved optimal",
    Status.UNKNOWN: "No feasible point was found, but there may be one",
}


def listed(names: Sequence[str], most: int) -> str:
    """The first of some names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(printable, names[:most])) + more


def labelled(sections: Sequence[tuple[str, Sequence[str]]]) -> str:
    """Each label beside the first of its lines. A section with no line is left out."""
    width = max(len(label) for label, _ in sections) + 2
    return "\n".join(
        f"{'' if place else label:<{width}}{printable(line)}"
        for label, lines in sections
        for place, line in enumerate(lines)
    )


def shortened(lines: Sequence[str], most: int) -> list[str]:
    return [*lines[:most], f"and {len(lines) - most:,} more"] if len(lines) > most else list(lines)
