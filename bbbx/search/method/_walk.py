"""Set the node rules up for one kind of tree search on one model."""

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.search.method._rules import Walk
from bbbx.search.method._stall_limit import stall_limit
from bbbx.search.nodes._bounders import Mode
from bbbx.search.state._pseudo_costs import PseudoCosts
from bbbx.search.state._solvers import ModelSolvers

_LEVELS_PER_VARIABLE = 6  # on a longer path every wing walks, so that no path is endless


def walk_for(
    solvers: ModelSolvers, mode: Mode, costs: PseudoCosts, closed: Floats, reports: bool
) -> Walk:
    presolved, options, integers = solvers.presolved, solvers.options, solvers.integers.indices
    features = solvers.features if mode is Mode.INTEGER else solvers.features.for_proof()
    propagator = solvers.thorough_propagator if mode is Mode.ENUMERATION else solvers.propagator
    size = solvers.model.size
    columns = len(solvers.relaxation.lifted.lower) if mode is Mode.SPATIAL else size
    held = None if presolved.convex else presolved.convex_once_fixed
    may_restrict = features.range_wings and presolved.convex
    return Walk(
        propagator.graph,
        propagator.functions,
        integers,
        held=integers[:0] if held is None else np.flatnonzero(held),
        may_be_convex=bool(presolved.convex or held is not None),
        propagates=features.propagation,
        is_spatial=mode is Mode.SPATIAL,
        fixes=bool(features.reduced_cost_fixing and options.refusal),
        carries_planes=bool(options.refusal),
        alternates=features.alternating_wings or not presolved.convex,
        reports=reports,
        restricting_depth=_LEVELS_PER_VARIABLE * len(integers) if may_restrict else 0,
        stall_limit=stall_limit(solvers, local=mode is Mode.INTEGER),
        cost_total=costs.total,
        cost_count=costs.count,
        lower=np.empty(columns),
        upper=np.empty(columns),
        # An integer variable may be fixed by its reduced cost, and again as a FIV.
        stale=np.empty(2 * len(integers) + 2, np.int64),
        x=np.empty(size),
        slope=np.empty(size),
        candidates=np.empty_like(integers),
        mean_costs=np.empty((2, size)),
        above_lower=np.empty(columns),
        above_upper=np.empty(columns),
        counts=np.zeros(3, np.int64),
        closed=closed,
    )
