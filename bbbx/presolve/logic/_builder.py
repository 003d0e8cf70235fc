"""A model that is being rewritten: its expressions, and the variables and rows that are added."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.interval._expressions import VARYING, Expressions
from bbbx.model._model import Evaluator, Model
from bbbx.presolve._boxes import tighten_bounds
from bbbx.presolve._new_functions import (
    NewRow,
    as_linear,
    differentiated,
    is_known,
    nonlinear_rows,
    rebuilt,
    with_rows,
    write,
)
from bbbx.presolve._postsolve import Extension, Step, compute
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.tape._assembler import Assembler
from bbbx.tape._program import Program


class Function(NamedTuple):
    """lower ≤ node ≤ upper. The objective has no bounds."""

    node: int
    lower: float = -math.inf
    upper: float = math.inf
    origin: int = -1


class ModelBuilder:
    """The model's linear rows stay as they are, and so do functions that run through XLA."""

    def __init__(self, model: Model) -> None:
        self.model, program = model, model.evaluator.value_program
        self.lower, self.upper = model.lower.tolist(), model.upper.tolist()
        self.integer: list[bool] = model.integer.tolist()
        self.is_on_tape = not program.callback
        if not self.is_on_tape:
            program = Assembler(model.size).finish([])
        self.graph = Expressions(program, model.lower, model.upper)
        #: The objective, and then the nonlinear rows.
        self.functions = [Function(node) for node in self.graph.outputs[:1]]
        bounds = model.row_lower.tolist(), model.row_upper.tolist(), model.origin.tolist()
        self.functions += map(Function, self.graph.outputs[1:], *bounds)
        #: The variable that each leaf of the graph is.
        self.variable_of = {j: j for j in range(model.size)}
        self.steps: list[Step] = []
        self.has_cases = False
        #: The constants that are not known to the last digit. The tape is left to compute them.
        self.rounded: set[int] = set()
        self._definitions: dict[int, int] = {}
        self._rows: list[NewRow] = []

    def variables(self, count: int, lower: float, upper: float, integer: bool = False) -> Ints:
        self.lower += [lower] * count
        self.upper += [upper] * count
        self.integer += [integer] * count
        return np.arange(len(self.lower) - count, len(self.lower))

    def leaf(self, lower: float, upper: float, integer: bool, definition: int | None = None) -> int:
        """The node of a new variable. At a point of the user's, it has its definition's value."""
        node = self.graph.variable_like(0)
        self.graph.low[node], self.graph.high[node] = lower, upper
        self.variable_of[node] = int(self.variables(1, lower, upper, integer)[0])
        if definition is not None:
            self._definitions[node] = definition
        return node

    def is_boolean(self, node: int) -> bool:
        j = self.variable_of.get(node)
        return j is not None and self.integer[j] and (self.lower[j], self.upper[j]) == (0.0, 1.0)

    def add_row(
        self, variables: Iterable[int], factors: Iterable[float], lower: float, upper: float
    ) -> None:
        entries = {int(j): float(a) for j, a in zip(variables, factors, strict=True) if a}
        self._rows.append(NewRow(entries, lower, upper))

    def replaced(self, tops: list[int], image: dict[int, int]) -> list[int]:
        """Some nodes with others in place of those in `image`, less the choices this decides."""
        image = rebuilt(self.graph, sorted(self.graph.beneath(*tops)), image, self._folded)
        return [image.get(top, top) for top in tops]

    def _folded(self, op: int, a: int, b: int, c: int) -> int:
        graph = self.graph
        node = graph.apply(op, a, b, c)
        if is_known(graph, node):
            return graph.constant(graph.low[node])
        if all(r in self.rounded or not graph.kind[r] for r in (a, b, c)):
            self.rounded.add(node)
        graph.kind[node] = VARYING
        return node

    def replace_everywhere(self, image: dict[int, int]) -> None:
        nodes = self.replaced([function.node for function in self.functions], image)
        self.functions = [f._replace(node=n) for f, n in zip(self.functions, nodes, strict=True)]

    def finish(
        self, base: PresolvedModel, context: Context, evaluator: Evaluator | None = None
    ) -> PresolvedModel:
        """The model in place of `base`, whose variables it begins with, and with its tight box.

        A model that is not on the tape needs its `evaluator` anew, for all of the variables.
        """
        linear, heads, size = list(self._rows), nonlinear_rows(self.model), len(self.lower)
        if evaluator is None:
            nodes, heads = [self.functions[0].node], []
            for node, lower, upper, origin in self.functions[1:]:
                head = NewRow({}, lower, upper, origin)
                if row := as_linear(self.graph.sum_of(node), head, self.variable_of):
                    linear.append(row)
                else:
                    nodes.append(node)
                    heads.append(head)
            evaluator = differentiated(
                write(self.graph, nodes, size, self.variable_of), context.deadline
            )
        finished = replace(
            with_rows(self.model, evaluator, heads, linear),
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            integer=np.array(self.integer),
        )
        defined = np.array([self.variable_of[node] for node in self._definitions], np.int64)
        leaves = list(self._definitions)
        program = write(self.graph, leaves, size, self.variable_of, self._definitions)
        steps: list[Step] = [*self.steps, partial(compute, program, defined, 0.0)]
        record = Extension(base.lower, base.upper, size, steps)
        record.digest, record.has_cases = _digest(finished, program, defined), self.has_cases
        return tighten_bounds(base.rewritten(finished, record), context)


def bounded_model(presolved: PresolvedModel) -> Model:
    """The model on the box from which tables and big Ms are derived."""
    model = presolved.model
    matters = model.integer | model.evaluator.nonlinear
    lower = np.where(matters | np.isinf(model.lower), presolved.lower, model.lower)
    upper = np.where(matters | np.isinf(model.upper), presolved.upper, model.upper)
    return replace(model, lower=lower, upper=upper)


def _digest(model: Model, definitions: Program, defined: Ints) -> str:
    """Of the linear rows and of the definitions, which give the added variables their meaning."""
    box = model.lower, model.upper
    rows = *model.linear_pattern, model.linear_values, model.row_lower, model.row_upper
    constants = definitions.registers[definitions.inputs : definitions.first]
    meaning = *box, *rows, definitions.code, constants, definitions.outputs, defined
    return hashlib.sha256(b"".join(np.asarray(a, "<f8").tobytes() for a in meaning)).hexdigest()
