"""For the functions that pass options on to `solve`."""

import inspect
from collections.abc import Iterable

from bbbx.api._solve import solve
from bbbx.base._errors import InputError


def options_of_solve() -> set[str]:
    parameters = inspect.signature(solve).parameters.values()
    return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}


def check_forwarded(
    caller: str, given: Iterable[str], *, also: Iterable[str] = (), without: Iterable[str] = ()
) -> None:
    """Refuse an unknown option now, rather than in a worker or inside a compiled program."""
    known = options_of_solve().union(also).difference(without)
    for name in given:
        if name not in known:
            raise InputError(f"{caller} has no option {name!r}. Known: {', '.join(sorted(known))}")
