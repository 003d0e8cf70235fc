"""bbbx as a solver of Pyomo. Importing this registers it with both of Pyomo's factories."""

# Read `_solver.py` first.

import contextlib
import importlib
import shutil
import sysconfig

from bbbx.base._errors import MissingExtraError

try:
    from pyomo.common import Executable

    importlib.import_module("pyomo.environ")
except ImportError as error:
    raise MissingExtraError("bbbx.pyomo needs Pyomo. Install it with: pip install pyomo") from error

from bbbx.pyomo._solver import BBBX

__all__ = ["BBBX"]


def _offer_script() -> None:
    """Let `SolverFactory("asl:bbbx")` work where this environment is not on the PATH."""
    script = shutil.which("bbbx", path=sysconfig.get_path("scripts"))
    if script and not Executable("bbbx").available():
        Executable("bbbx").set_path(script)


_offer_script()
# Pyomo still moves the names of its newer interface. One that lacks them keeps the older interface.
with contextlib.suppress(ImportError):
    importlib.import_module("bbbx.pyomo._contrib")
