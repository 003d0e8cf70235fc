"""A Pyomo model as an .nl file, with the components that its rows and columns stand for."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core.kernel.block import IBlock
from pyomo.environ import maximize
from pyomo.repn.plugins.nl_writer import NLWriter

from bbbx.pyomo._restatement import restated

# bbbx has its own presolve and scaling, and duals are wanted for the rows as they were stated.
_AS_STATED = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}


class ModelFile(NamedTuple):
    """The model's own components, by their places in the file."""

    path: Path
    variables: Mapping[int, Any] = {}
    constraints: Mapping[int, Any] = {}
    objectives: Mapping[int, Any] = {}

    @property
    def is_maximised(self) -> bool:
        return bool(self.objectives) and self.objectives[0].sense == maximize


def write(model: Any, path: Path, options: Mapping[str, Any]) -> ModelFile:
    """`options` are those of Pyomo's `NLWriter`."""
    if not hasattr(model, "component_data_objects"):
        raise ValueError(f"bbbx solves a Pyomo model or an .nl file, not a {type(model).__name__}")
    if not isinstance(model, IBlock) and not model.is_constructed():
        raise RuntimeError(f"the model {model.name} is abstract. Solve its create_instance().")
    with restated(model) as additions:
        needed = [*(options.get("export_nonlinear_variables") or ()), *additions.members]
        options = {**options, **_AS_STATED, "export_nonlinear_variables": needed}
        info = _write(model, path, options)
        # All variables are fixed in some of GDPopt's subproblems. A file needs one that is not.
        if not info.variables:
            needed.append(additions.variable("stand-in", 0.0, 0.0))
            info = _write(model, path, options)
    if additions.pairs:
        _mark_pairs(path, info, additions.pairs)
    variables, constraints, objectives = (
        {k: each for k, each in enumerate(written) if each not in additions.components}
        for written in (info.variables, info.constraints, info.objectives)
    )
    return ModelFile(path, variables, constraints, objectives)


def _write(model: Any, path: Path, options: Mapping[str, Any]) -> Any:
    kinds = (".nl", ".row", ".col") if options.get("symbolic_solver_labels") else (".nl",)
    with contextlib.ExitStack() as stack:
        files = [
            stack.enter_context(path.with_suffix(kind).open("w", encoding="utf-8", newline=""))
            for kind in kinds
        ]
        return NLWriter().write(model, *files, **options)


def _mark_pairs(path: Path, info: Any, pairs: Sequence[tuple[Any, Any]]) -> None:
    """Make each row complement its variable. The writer has no public way to be told so."""
    written = info.constraints, info.variables
    places = ComponentMap((each, k) for kind in written for k, each in enumerate(kind))
    lines = path.read_bytes().split(b"\n")
    first = 1 + next(k for k, line in enumerate(lines) if line.startswith(b"r"))
    for row, variable in pairs:
        lines[first + places[row]] = b"5 1 %d" % (places[variable] + 1)
    counts = lines[2].split()  # the third is that of the linear complementarities
    lines[2] = b" ".join([b"", *counts[:2], b"%d" % (int(counts[2]) + len(pairs)), *counts[3:]])
    path.write_bytes(b"\n".join(lines))
