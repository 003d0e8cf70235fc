"""Strong branching: estimate a part of an accepted node by a short solve from its solution."""

import math

from bbbx.base._arrays import Floats
from bbbx.outer._outer import PROBE
from bbbx.plugins._protocols import Outcome
from bbbx.search.state._path import StoredNode
from bbbx.search.state._progress import Progress
from bbbx.search.state._tools import Tools


def estimate(
    progress: Progress, tools: Tools, node: StoredNode, lower: Floats, upper: Floats
) -> tuple[float, float]:
    """The value of a box, which is inf if it seems to hold no point, and its proved bound."""
    cutoff = progress.incumbents.cutoff
    if outer := tools.job.outer:
        check_time = progress.limits.check_time
        found = outer.bound((lower, upper), node.warm, cutoff, PROBE, progress.stats, check_time)
        if found.outcome is Outcome.INFEASIBLE:
            return math.inf, math.inf if found.least > 0.0 else -math.inf
        return max(found.value, node.value), found.least
    problem = tools.node_problem(lower, upper, node.x, node.warm, cutoff)
    problem.probe = True
    answer = tools.solver.solve(problem)
    if answer.outcome is Outcome.INFEASIBLE:
        return math.inf, answer.bound
    guess = answer.plane.lagrangian if answer.plane else math.nan
    return guess if node.value < guess < math.inf else node.value, answer.bound
