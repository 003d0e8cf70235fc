"""The families of problems as Hypothesis strategies."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from bbbx.base._errors import missing_extra
from bbbx.testing._case import Case
from bbbx.testing._draws import Draws
from bbbx.testing._kinds import (
    KINDS,
    PLAIN,
    PLANTED,
    SCALED,
    SCALED_PLANTED,
    STRUCTURED,
    check_kind,
)

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


def _strategy(kinds: list[str], max_variables: int) -> "SearchStrategy[Case]":
    try:
        from hypothesis import strategies
    except ImportError as failure:
        raise missing_extra("A strategy of bbbx.testing", "testing") from failure
    check_kind(kinds[0], max_variables)

    @strategies.composite
    def cases(draw: Any) -> Case:
        kind = draw(strategies.sampled_from(kinds))
        return KINDS[kind](Draws(lambda *ends: draw(strategies.integers(*ends)), max_variables))

    return cases()


def _with_tiny(scaled: Iterable[str]) -> list[str]:
    return [*scaled, *(kind.replace("scaled-", "tiny-") for kind in scaled)]


def convex_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Feasible pure-integer problems with convex objectives and constraints."""
    return _strategy(["convex"], max_variables)


def nonconvex_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Feasible pure-integer problems with indefinite quadratic, cubic and trigonometric terms."""
    return _strategy(["nonconvex"], max_variables)


def boolean_problems(max_variables: int = 6) -> "SearchStrategy[Case]":
    """The same in Boolean variables, where the α-shift applies."""
    return _strategy(["boolean"], max_variables)


def mixed_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Feasible convex problems that also have up to three continuous variables."""
    return _strategy(["mixed"], max_variables)


def infeasible_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Pure-integer problems with no solution, convex or not. Many have a feasible relaxation."""
    return _strategy(["infeasible"], max_variables)


def problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Problems of the five plain kinds above."""
    return _strategy(list(PLAIN), max_variables)


def scaled_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Problems in units from 1e-12 to 1e9, with far origins, penalties and big-Ms."""
    return _strategy(_with_tiny(SCALED), max_variables)


def structured_problems(max_variables: int = 4) -> "SearchStrategy[Case]":
    """Flows, lot sizing, disjunctions and semi-continuous squares, to solve under `forced_cuts`."""
    return _strategy(list(STRUCTURED), max_variables)


def planted_problems(max_variables: int = 4, *, scaled: bool = False) -> "SearchStrategy[Case]":
    """Non-convex problems with continuous variables and local optima; if `scaled`, in bad units."""
    return _strategy(_with_tiny(SCALED_PLANTED) if scaled else list(PLANTED), max_variables)


def jump_problems() -> "SearchStrategy[Case]":
    """Problems whose optimum sits on a jump of `floor`, `ceil`, `round`, `%` or a comparison."""
    return _strategy(["jumps"], 1)


def infinite_problems() -> "SearchStrategy[Case]":
    """Problems with infinite constants and bounds, 1/0, log 0 and NaN."""
    return _strategy(["infinite"], 1)
