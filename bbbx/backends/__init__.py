"""For backend authors: turn any local NLP solver into a backend, and check an answer."""

from bbbx.backends._adapter import adapt
from bbbx.backends._bound import lagrangian_bound
from bbbx.backends._descent import Attempt, Task
from bbbx.backends._options import require_positive
from bbbx.backends._subproblem import Subproblem

__all__ = ["Attempt", "Subproblem", "Task", "adapt", "lagrangian_bound", "require_positive"]
