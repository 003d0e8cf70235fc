"""The tolerances behind every claim. docs/proofs.md explains them to users."""

#: A point is feasible if it violates no constraint by more than this, in the user's own units.
#: A box is refused as empty only if every point in it violates some constraint by more.
FEASIBILITY = 1e-6

#: A relaxed variable this near an integer is not offered to a criterion. It proves nothing: the
#: rounded point is checked, and the node is branched on if its bound does not close it.
INTEGRALITY = 1e-6

#: No float64 multipliers make a slope exactly 0, and towards an infinite bound any slope voids a
#: proof. One that is below this share of its own terms counts as 0 there, which is exact for
#: coefficients that differ from the variable's own in their last two bits.
LAST_BITS = 2.0**-50

#: In a linear system, a sum that cancels to this share of its terms is 0, and is never a pivot.
DEPENDENT = 2.0**-47

#: Where the objective's values lie on a grid, a better point must gain this share of a step.
STEP_SHARE = 0.99
