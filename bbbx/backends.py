"""For backend authors: turn any local NLP solver into a backend, and check an answer."""

from bbbx.adapter._adapt import adapt
from bbbx.adapter._descent import Attempt, Task
from bbbx.adapter._lagrangian import lagrangian_bound
from bbbx.adapter._option_checks import require_positive
from bbbx.adapter._views import Subproblem

__all__ = ["Attempt", "Subproblem", "Task", "adapt", "lagrangian_bound", "require_positive"]
