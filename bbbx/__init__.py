"""Bounded Branch and Bound for mixed-integer nonlinear programs written in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from bbbx.api._pyomo_hook import register_with_pyomo as _register_with_pyomo
from bbbx.base._arrays import Pattern
from bbbx.base._errors import (
    BBBXError,
    ConvexityWarning,
    InputError,
    MissingExtraError,
    PluginError,
)
from bbbx.base._version import VERSION
from bbbx.model._model import Evaluator, Model
from bbbx.plugins._protocols import (
    Answer,
    Backend,
    Branch,
    Capabilities,
    Criterion,
    Node,
    Outcome,
    RangeNode,
    Ranker,
    Request,
    Split,
    Splitter,
)
from bbbx.result._result import Result
from bbbx.result._values import Milestone, Multipliers, Solution, Stats, Status, StoppedBy

if TYPE_CHECKING:
    from bbbx.api._describe import Description, describe
    from bbbx.api._diagnose import Diagnosis, diagnose
    from bbbx.api._solution_map import solution_map
    from bbbx.api._solve import solve
    from bbbx.api.scipy._milp import milp
    from bbbx.api.scipy._minimize import minimize
    from bbbx.formats._read import read_nl
    from bbbx.problem._problem import Problem
    from bbbx.problem._variables import (
        Boolean,
        Discrete,
        Integer,
        OneOf,
        Real,
        SemiContinuous,
        Variable,
    )
    from bbbx.study import compare

# These load on first use: a worker that only searches never pays for importing JAX.
_HOMES = {
    "Boolean": "problem._variables",
    "Description": "api._describe",
    "Diagnosis": "api._diagnose",
    "Discrete": "problem._variables",
    "Integer": "problem._variables",
    "OneOf": "problem._variables",
    "Problem": "problem._problem",
    "Real": "problem._variables",
    "SemiContinuous": "problem._variables",
    "Variable": "problem._variables",
    "compare": "study",
    "describe": "api._describe",
    "diagnose": "api._diagnose",
    "milp": "api.scipy._milp",
    "minimize": "api.scipy._minimize",
    "read_nl": "formats._read",
    "solution_map": "api._solution_map",
    "solve": "api._solve",
}
_SUBMODULES = ("backends", "kernels", "plot", "study", "testing")

__version__ = VERSION

__all__ = [
    "Answer",
    "BBBXError",
    "Backend",
    "Boolean",
    "Branch",
    "Capabilities",
    "ConvexityWarning",
    "Criterion",
    "Description",
    "Diagnosis",
    "Discrete",
    "Evaluator",
    "InputError",
    "Integer",
    "Milestone",
    "MissingExtraError",
    "Model",
    "Multipliers",
    "Node",
    "OneOf",
    "Outcome",
    "Pattern",
    "PluginError",
    "Problem",
    "RangeNode",
    "Ranker",
    "Real",
    "Request",
    "Result",
    "SemiContinuous",
    "Solution",
    "Split",
    "Splitter",
    "Stats",
    "Status",
    "StoppedBy",
    "Variable",
    "compare",
    "describe",
    "diagnose",
    "milp",
    "minimize",
    "read_nl",
    "solution_map",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"bbbx.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bbbx' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"bbbx.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]


_register_with_pyomo()
