"""The tolerances behind every claim. docs/proofs.md explains them to users."""

#: A point is feasible if it violates no constraint by more than this, in the user's own units.
#: A box is refused as empty only if every point in it violates some constraint by more.
FEASIBILITY = 1e-6

#: A relaxed variable this near an integer is not offered to a criterion. It proves nothing: the
#: rounded point is checked, and the node is branched on if its bound does not close it.
INTEGRALITY = 1e-6

#: Towards an infinite or very distant bound, any slope of the Lagrangian would void a node's
#: bound. One this small beside the terms that it is the sum of counts as rounding.
STATIONARITY = 1e-8
