"""Import this module, and Pyomo's `SolverFactory("bbbx")` runs the bbbx of this interpreter."""

import os
import shutil
import sys
import sysconfig
from typing import Any

import bbbx
from bbbx.base._errors import MissingExtraError
from bbbx.formats import _sol
from bbbx.result._values import StoppedBy

try:
    from pyomo.common import Executable
    from pyomo.environ import SolverFactory, SolverStatus, TerminationCondition
    from pyomo.solvers.plugins.solvers.ASL import ASL
except ImportError as error:
    raise MissingExtraError("bbbx.pyomo needs Pyomo. Install it with: pip install pyomo") from error

__all__ = ["BBBX"]

_AT_LIMIT = {
    StoppedBy.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    StoppedBy.NODE_LIMIT: TerminationCondition.maxIterations,
    StoppedBy.INTERRUPT: TerminationCondition.userInterrupt,
}
# Pyomo's reader would call an unproved point optimal, and every limit one on iterations.
_CONDITIONS = {
    _sol.UNPROVED: TerminationCondition.feasible,
    _sol.NOTHING_FOUND: TerminationCondition.noSolution,
} | {
    first + _sol.LIMITS[limit]: condition
    for first in (_sol.LIMIT_WITH_POINT, _sol.LIMIT_WITHOUT_POINT)
    for limit, condition in _AT_LIMIT.items()
}


@SolverFactory.register("bbbx", doc="Bounded Branch and Bound for MINLP")
class BBBX(ASL):
    """bbbx as a Pyomo solver. Its `options` are those that `bbbx -=` lists."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "bbbx", **keywords})
        self.options.solver = "bbbx"
        self._metasolver = False
        self._capabilities.sos1 = self._capabilities.sos2 = False

    def create_command_line(self, executable: str, problem_files: list[str]) -> Any:
        """The call of `bbbx STUB -AMPL`."""
        command = super().create_command_line(executable, problem_files)
        if executable == sys.executable:
            after = command.cmd.index(executable) + 1
            command.cmd[after:after] = ["-P", "-m", "bbbx"]
        # Pyomo has overwritten this with the options that it also puts on the command line.
        command.env["bbbx_options"] = os.environ.get("bbbx_options", "")  # noqa: SIM112
        # Pyomo would kill the process at `timelimit`, and the best point would be lost.
        if self._timelimit is not None:
            command.cmd.append(f"time_limit={self._timelimit}")
            self._timelimit: float | None = None
        return command

    def _default_executable(self) -> str:
        return sys.executable

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in bbbx.__version__.split(".") if part.isdigit())

    def _postsolve(self) -> Any:
        results = super()._postsolve()
        if (code := results.solver.id) in _CONDITIONS:
            results.solver.termination_condition = _CONDITIONS[code]
            results.solver.status = (
                SolverStatus.ok if code == _sol.UNPROVED else SolverStatus.warning
            )
        return results


def _offer_script() -> None:
    """Let `SolverFactory("asl:bbbx")` work where this environment is not on the PATH."""
    script = shutil.which("bbbx", path=sysconfig.get_path("scripts"))
    if script and not Executable("bbbx").available():
        Executable("bbbx").set_path(script)


_offer_script()
