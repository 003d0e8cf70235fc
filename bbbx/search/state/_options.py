"""The options of a solve, checked, and the features that they add to the method of 1977."""

import math
import numbers
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from bbbx.base._errors import InputError

SHIFTS = ("per-variable", "uniform", "none")


@dataclass(frozen=True)
class Features:
    """The ingredients of a search. The defaults are those of `solve`."""

    criterion: str = "reliability"
    ranker: str = "none"
    splitter: str = "violation"

    # Presolve.
    #: The backend gets the bounds that the rows imply, where those help it.
    implied_bounds: bool = True
    #: Quadratic convex reformulation (QCR): the α-shift may be negative, and use the equalities.
    qcr: bool = True
    #: If the objective's values lie on a grid, a node must be able to gain a whole step.
    objective_step: bool = True

    # At each node.
    #: Feasibility-based bound tightening (FBBT).
    propagation: bool = True
    reduced_cost_fixing: bool = True
    #: A node that is clearly fractional is solved to a few digits only.
    rough_solves: bool = True
    #: A linear program bounds the nodes of a convex problem whose functions have small blocks.
    outer_approximation: bool = True
    #: Once GRG has stalled at kinks, it gets them rounded off.
    smoothing: bool = True
    #: The two wings are walked in turn in a convex problem too, and not only as in §I.8.
    alternating_wings: bool = True
    #: In a convex problem, a wide range of integers is cut in two and not walked.
    range_wings: bool = True
    #: A wing is left after a few refusals that prove nothing, however narrow it is.
    impatience: bool = True

    # Around the tree search.
    heuristics: bool = True
    #: Tabu search on the integer variables, in a problem that is not convex.
    local_search: bool = True
    #: A few paths take turns, the one with the weakest bound first.
    several_paths: bool = True
    #: The end of a time limit goes to the bound, unless the tree is nearly done.
    deepening: bool = True
    #: Probing, tighter coefficients and cuts at the root, and then a restart.
    cuts: bool = True
    #: More starts, in a problem that is not convex.
    multistart: bool = True
    #: Split ranges, and bound by linear relaxations, to prove a problem that is not convex.
    global_search: bool = True
    #: In a proof, a small box of integers is closed by evaluating all its points at once.
    enumeration: bool = True
    #: With `prove=None`, a proof is tried for as long as its end is in sight, and no longer.
    measured_proof: bool = True

    def for_proof(self) -> Self:
        """A proof for a non-convex problem rests on domain reduction, whatever the preset."""
        return replace(self, propagation=True, reduced_cost_fixing=True)


DEFAULT = Features()
CLASSIC = Features(
    criterion="nearest-half",
    ranker="reduced-gradient",
    splitter=DEFAULT.splitter,
    **{feature.name: False for feature in fields(Features) if feature.type is bool},
)


@dataclass(frozen=True)
class Options:
    """What decides the course of a search. `solve` documents each."""

    classic: bool = False
    prove: bool | None = None
    rel_gap: float = 1e-6
    abs_gap: float | None = None
    keep: int = 1
    auxiliary: bool = True
    refusal: bool = True
    interruption: bool = True
    outer_approximation: bool = True
    shift: str = "per-variable"

    @property
    def features(self) -> Features:
        """`classic` is a preset: this is the one place in which the search reads it."""
        return CLASSIC if self.classic else DEFAULT

    def __post_init__(self) -> None:
        for name in ("classic", "auxiliary", "refusal", "interruption", "outer_approximation"):
            check_flag(name, getattr(self, name))
        if self.prove is not None:
            object.__setattr__(self, "prove", check_flag("prove", self.prove))
        for name in ("rel_gap",) if self.abs_gap is None else ("rel_gap", "abs_gap"):
            if check_amount(name, getattr(self, name)) == math.inf:
                raise InputError(f"{name} must be finite")
        check_count("keep", self.keep, least=1)
        if self.shift not in SHIFTS:
            raise InputError(f"shift must be one of {', '.join(SHIFTS)}, not {self.shift!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
