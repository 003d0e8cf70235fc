"""Problems with known optima, an enumeration oracle, and checks for the authors of plugins.

The strategies need Hypothesis, from the `testing` extra. The rest does not.
"""

from bbbx.testing._backend_check import check_backend
from bbbx.testing._case import Case
from bbbx.testing._checks import (
    CheckError,
    check_criterion,
    check_ranker,
    check_result,
    check_splitter,
    paper_example,
)
from bbbx.testing._debug_solution import debug_solution
from bbbx.testing._forcing import forced_cuts, forced_tangents
from bbbx.testing._kinds import random_case
from bbbx.testing._oracle import enumerate_optimum
from bbbx.testing._strategies import (
    boolean_problems,
    convex_problems,
    infeasible_problems,
    infinite_problems,
    jump_problems,
    mixed_problems,
    nonconvex_problems,
    planted_problems,
    problems,
    scaled_problems,
    structured_problems,
)

__all__ = [
    "Case",
    "CheckError",
    "boolean_problems",
    "check_backend",
    "check_criterion",
    "check_ranker",
    "check_result",
    "check_splitter",
    "convex_problems",
    "debug_solution",
    "enumerate_optimum",
    "forced_cuts",
    "forced_tangents",
    "infeasible_problems",
    "infinite_problems",
    "jump_problems",
    "mixed_problems",
    "nonconvex_problems",
    "paper_example",
    "planted_problems",
    "problems",
    "random_case",
    "scaled_problems",
    "structured_problems",
]
