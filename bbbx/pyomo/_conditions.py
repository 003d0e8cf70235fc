"""AMPL's result codes as Pyomo's termination conditions."""

from pyomo.opt import TerminationCondition

from bbbx.formats import _sol
from bbbx.result._values import StoppedBy

_AT_LIMIT = {
    StoppedBy.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    StoppedBy.NODE_LIMIT: TerminationCondition.maxIterations,
    StoppedBy.INTERRUPT: TerminationCondition.userInterrupt,
}
#: Pyomo's own reader would call an unproved point optimal, and every limit one on iterations.
CONDITIONS = {
    0: TerminationCondition.optimal,
    _sol.UNPROVED: TerminationCondition.feasible,
    200: TerminationCondition.infeasible,
    300: TerminationCondition.unbounded,
    _sol.UNBOUNDED_WITHOUT_POINT: TerminationCondition.unbounded,
    # GDPopt fails on `noSolution`. It takes `other` to mean just that.
    _sol.NOTHING_FOUND: TerminationCondition.other,
} | {
    first + _sol.LIMITS[limit]: condition
    for first in (_sol.LIMIT_WITH_POINT, _sol.LIMIT_WITHOUT_POINT)
    for limit, condition in _AT_LIMIT.items()
}
#: The ends with no point and no proof, other than by Ctrl-C.
WITHOUT_POINT = {_sol.NOTHING_FOUND} | {
    _sol.LIMIT_WITHOUT_POINT + _sol.LIMITS[limit]
    for limit in (StoppedBy.TIME_LIMIT, StoppedBy.NODE_LIMIT)
}
