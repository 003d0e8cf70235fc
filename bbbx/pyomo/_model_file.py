"""A Pyomo model as an .nl file, with the components that its rows and columns stand for."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo.core.kernel.block import IBlock
from pyomo.environ import Block, TransformationFactory, Var, maximize
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity
from pyomo.repn.plugins.nl_writer import NLWriter

# bbbx has its own presolve and scaling, and duals are wanted for the rows as they were stated.
_AS_STATED = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}


class ModelFile(NamedTuple):
    """The lists are in the file's order."""

    path: Path
    variables: Sequence[Any] = ()
    constraints: Sequence[Any] = ()
    objectives: Sequence[Any] = ()

    @property
    def is_maximised(self) -> bool:
        return bool(self.objectives) and self.objectives[0].sense == maximize


def write(model: Any, path: Path, options: Mapping[str, Any]) -> ModelFile:
    """`options` are those of Pyomo's `NLWriter`."""
    if not hasattr(model, "component_data_objects"):
        raise ValueError(f"bbbx solves a Pyomo model or an .nl file, not a {type(model).__name__}")
    if not isinstance(model, IBlock) and not model.is_constructed():
        raise RuntimeError(f"the model {model.name} is abstract. Solve its create_instance().")
    options = {**options, **_AS_STATED}
    with _complementarity_as_rows(model):
        info = _write(model, path, options)
        if variables := info.variables:
            return ModelFile(path, variables, info.constraints, info.objectives)
        # Every variable is fixed, as in some of GDPopt's subproblems. A file needs one that is not.
        stand_in = Var(bounds=(0, 0))
        stand_in.construct()
        info = _write(model, path, options | {"export_nonlinear_variables": [stand_in]})
        return ModelFile(path, (), info.constraints, info.objectives)


def _write(model: Any, path: Path, options: Mapping[str, Any]) -> Any:
    kinds = (".nl", ".row", ".col") if options.get("symbolic_solver_labels") else (".nl",)
    with contextlib.ExitStack() as stack:
        files = [
            stack.enter_context(path.with_suffix(kind).open("w", encoding="utf-8", newline=""))
            for kind in kinds
        ]
        return NLWriter().write(model, *files, **options)


@contextlib.contextmanager
def _complementarity_as_rows(model: Any) -> Iterator[None]:
    """The writer takes a `Complementarity` only as the block that `mpec.nl` makes of it."""
    conditions = []
    if not isinstance(model, IBlock):
        inside = Block, Disjunct
        conditions = list(model.component_objects(Complementarity, True, descend_into=inside))
    if conditions:
        TransformationFactory("mpec.nl").apply_to(model)
    try:
        yield
    finally:
        for condition in conditions:
            condition.parent_block().reclassify_component_type(condition, Complementarity)
