"""Domain reduction by propagation (FBBT) and by reduced-cost fixing. The paper has neither."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.search.bounds._certificate import Plane
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._incumbents import Incumbents
from bbbx.search.state._path import NO_VARIABLES, Level, PrunedBound, StoredNode, Wing
from bbbx.search.state._solvers import ModelSolvers


class DomainReduction:
    """Each method does nothing if its feature is off.

    What is cut away lies above the cutoff, which therefore goes into the closed bound.
    """

    def __init__(
        self, incumbents: Incumbents, solvers: ModelSolvers, mode: Mode, closed: PrunedBound
    ) -> None:
        self._incumbents, self._solvers, self._closed = incumbents, solvers, closed
        self._thorough, self._is_lifted = mode is not Mode.INTEGER, mode is Mode.SPATIAL
        features = solvers.features.for_proof() if self._thorough else solvers.features
        self._propagates = features.propagation
        self._fixes = features.reduced_cost_fixing and solvers.options.refusal

    def root_box(self) -> tuple[Floats, Floats]:
        """The tightest box that presolve found or, without propagation, the model's own."""
        solvers = self._solvers
        if self._is_lifted:
            return solvers.relaxation.lifted.lower, solvers.relaxation.lifted.upper
        box = solvers.presolved if self._propagates else solvers.model
        return box.lower, box.upper

    @property
    def left_open(self) -> float:
        """The least bound of the nodes that have been refused or given up."""
        return self._closed.bound

    def narrow_root(self, root: StoredNode) -> float:
        """Return a bound on the objective. Long functions take part here, since it is done once.

        So the cutoff confines the variables that have a cost, which spares each node a levelling.
        """
        return self._propagate(root, None, thorough=True) if self._propagates else -math.inf

    def narrow_wing(self, level: Level, wing: Wing, rest: StoredNode) -> bool:
        """Propagate over the whole rest of a wing, so that its next node's plane holds for it.

        Return whether anything is left.
        """
        if not self._propagates:
            return True
        variable, changed = level.variable, level.node.unpropagated
        if changed is not None:
            changed = np.concatenate((changed, level.pinned, [variable]))
        wing.bound = max(wing.bound, self._propagate(rest, changed))
        if wing.bound >= self._incumbents.cutoff:
            return False
        wing.shrink_to(float(rest.lower[variable]), float(rest.upper[variable]))
        return True

    def narrow_node(self, level: Level, wing: Wing, node: StoredNode, convex: bool) -> float:
        """Follow up the fixing of a wing's next value, and return the node's bound.

        In a convex wing that is left to the node's successors: its box must stay the wing's.
        """
        if not self._propagates or wing.restricts or wing.next == wing.last:
            return wing.bound
        node.unpropagated = np.array([level.variable])
        return wing.bound if convex else max(wing.bound, self._propagate(node, node.unpropagated))

    def fix_by_reduced_costs(self, node: StoredNode, plane: Plane) -> bool:
        """§I.7.A for every integer variable at once. Return whether a bound has changed."""
        cutoff = self._incumbents.cutoff
        if not (self._fixes and -math.inf < plane.dual_bound < cutoff < math.inf):
            return False
        self._closed.include(cutoff)
        room = cutoff - plane.dual_bound
        changed = self._solvers.integers.narrow(plane.reduced_cost, room, node.lower, node.upper)
        if len(changed) and node.unpropagated is not None:
            node.unpropagated = np.concatenate((node.unpropagated, changed))
        return len(changed) > 0

    def _propagate(self, node: StoredNode, changed: Ints | None, thorough: bool = False) -> float:
        solvers, cutoff = self._solvers, self._incumbents.cutoff
        self._closed.include(cutoff)
        node.unpropagated = NO_VARIABLES
        if self._is_lifted:
            return solvers.relaxation.tighten(node.lower, node.upper, cutoff, changed)
        propagator = (
            solvers.thorough_propagator if thorough or self._thorough else solvers.propagator
        )
        return propagator.tighten(node.lower, node.upper, cutoff, changed)
