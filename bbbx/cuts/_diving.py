"""A guess at the optimum, to tell how much of the gap a change to the relaxation closes."""

import math

import numpy as np

from bbbx.base._tolerances import INTEGRALITY
from bbbx.cuts._root_solver import Root, RootSolver, solution_of
from bbbx.plugins._protocols import Request

#: What a solve costs beyond its iterations, when it starts from its parent's basis.
_OVERHEAD = 2
#: A dive fails if it must leave more than this many variables for each one that it rounds.
_MOST_LEFT = 0.5


def dive(solver: RootSolver, root: Root, ceiling: float) -> float:
    """The value that fractional diving ends with, or inf if it fails or reaches the ceiling.

    A variable that can be rounded neither way is left as it is, and the last point is not checked.
    So the value may guide a choice, but is never a cutoff.
    """
    x, model, solve, warm = root.x, root.model, root.solve, root.warm
    box, wanted = np.array([model.lower, model.upper]), model.integer.copy()
    rounded = left = 0
    while (value := model.objective(x)) < ceiling and not solver.is_spent:
        distance = np.abs(x - np.rint(x))
        fractional = np.flatnonzero(wanted & (distance > INTEGRALITY))
        if not len(fractional):
            return value if left <= _MOST_LEFT * rounded else math.inf
        j = fractional[distance[fractional].argmin()]
        is_up = bool(x[j] < np.rint(x[j]))
        for up in (is_up, not is_up):
            child = box.copy()
            child[0 if up else 1, j] = math.floor(x[j]) + up
            request = Request(child[0], child[1], x, warm, deadline=solver.deadline, convex=True)
            answer = solve(request)
            solver.count(model, answer.iterations + _OVERHEAD)
            if (point := solution_of(answer, child[0], child[1])) is not None:
                box, x, warm = child, point, answer.warm
                rounded += 1
                break
        else:
            wanted[j], left = False, left + 1
    return math.inf
