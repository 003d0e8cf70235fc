"""What bbbx adds to the method of 1977, feature by feature, and the two presets."""

from dataclasses import dataclass, fields, replace
from typing import Self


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
    #: Kernels take the ordinary steps of a convex sweep. They propagate, fix and alternate.
    compiled_steps: bool = True
    #: Once GRG has stalled at kinks, it gets them rounded off.
    smoothing: bool = True
    #: The two wings are walked in turn in a convex problem too, and not only as in §I.8.
    alternating_wings: bool = True
    #: In a convex problem, a wide range of integers is cut in two and not walked.
    range_wings: bool = True
    #: A wing is left after a few refusals that prove nothing, however narrow it is.
    impatience: bool = True

    # Around the sweep.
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
        """A proof for a non-convex problem rests on narrowing, whatever the preset."""
        return replace(self, propagation=True, reduced_cost_fixing=True)


DEFAULT = Features()
CLASSIC = Features(
    criterion="nearest-half",
    ranker="reduced-gradient",
    splitter=DEFAULT.splitter,
    **{feature.name: False for feature in fields(Features) if feature.type is bool},
)
