"""A model that is being rewritten: its expressions, and the variables and rows that are added."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.interval._expressions import LEAF, VARYING, Expressions
from bbbx.model._model import Evaluator, Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.presolve._new_functions import differentiated, without_constant
from bbbx.tape._assembler import Assembler
from bbbx.tape._program import Program, execute

#: Fills in some added variables of a point, from those that come before them.
Step = Callable[[Floats], None]


@dataclass(frozen=True)
class Extension:
    """Gives the added variables the values that they have at a point of the user's."""

    size: int
    steps: list[Step]
    #: Of the linear rows and of the definitions, which give those variables their meaning.
    digest: str
    #: Whether Booleans choose among the pieces of a function that is not convex as it is written.
    has_cases: bool

    def __call__(self, x: Floats) -> Floats:
        x = np.pad(x, (0, self.size - len(x)))
        with np.errstate(all="ignore"):
            for step in self.steps:
                step(x)
        return x


class Function(NamedTuple):
    """lower ≤ node ≤ upper. The objective has no bounds."""

    node: int
    lower: float = -math.inf
    upper: float = math.inf
    origin: int = -1


class _Row(NamedTuple):
    entries: dict[int, float]
    lower: float
    upper: float
    origin: int = -1


class Draft:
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
        self._rows: list[_Row] = []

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
        self._rows.append(_Row(entries, lower, upper))

    def replaced(self, tops: list[int], image: dict[int, int]) -> list[int]:
        """Some nodes with others in place of those in `image`, less the choices this decides."""
        graph, image = self.graph, dict(image)
        for node in sorted(graph.beneath(*tops) - image.keys()):
            op, *operands = graph.code[node]
            if op != LEAF and any(operand in image for operand in operands):
                image[node] = self._folded(op, *(image.get(r, r) for r in operands))
        return [image.get(top, top) for top in tops]

    def _folded(self, op: int, a: int, b: int, c: int) -> int:
        graph = self.graph
        if op == Op.SELECT and graph.low[a] == graph.high[a] and not graph.flags[a] & MAYBE_NAN:
            return b if graph.low[a] else c
        node = graph.apply(op, a, b, c)
        if graph.low[node] == graph.high[node] and not graph.flags[node] & MAYBE_NAN:
            return graph.constant(graph.low[node])
        if all(r in self.rounded or not graph.kind[r] for r in (a, b, c)):
            self.rounded.add(node)
        graph.kind[node] = VARYING
        return node

    def replace_everywhere(self, image: dict[int, int]) -> None:
        nodes = self.replaced([function.node for function in self.functions], image)
        self.functions = [f._replace(node=n) for f, n in zip(self.functions, nodes, strict=True)]

    def finish(
        self, deadline: float, evaluator: Evaluator | None = None
    ) -> tuple[Model, Extension]:
        """A model that is not on the tape needs its `evaluator` anew, for all of the variables."""
        model, rows, size = self.model, list(self._rows), len(self.lower)
        count = model.nonlinear_rows
        if evaluator is None:
            kept = self.functions[:1]
            for function in self.functions[1:]:
                if row := self._as_row(function):
                    rows.append(row)
                else:
                    kept.append(function)
            evaluator = differentiated(self._program([f.node for f in kept], {}), deadline)
            heads = [_Row({}, *f[1:]) for f in kept[1:]]
        else:
            parts = model.row_lower[:count], model.row_upper[:count], model.origin[:count]
            heads = [_Row({}, *row) for row in zip(*parts, strict=True)]

        def column(name: str, given: np.ndarray) -> np.ndarray:
            first, last = ([getattr(row, name) for row in part] for part in (heads, rows))
            return np.concatenate([first, given[count:], last]).astype(given.dtype)

        entries = [
            (i, j, a)
            for i, row in enumerate(rows, model.rows - count)
            for j, a in sorted(row.entries.items())
        ]
        *places, values = np.reshape(entries, (-1, 3)).T
        pairs = zip(model.linear_pattern, places, strict=True)
        finished = replace(
            model,
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            integer=np.array(self.integer),
            evaluator=evaluator,
            row_lower=column("lower", model.row_lower),
            row_upper=column("upper", model.row_upper),
            origin=column("origin", model.origin),
            linear_pattern=Pattern(*(np.concatenate(pair).astype(np.int64) for pair in pairs)),
            linear_values=np.concatenate([model.linear_values, values]),
        )
        defined = [self.variable_of[node] for node in self._definitions]
        program = self._program(list(self._definitions), self._definitions)
        steps: list[Step] = [*self.steps, partial(_compute, program, defined)]
        meaning = finished.lower, finished.upper, *finished.linear_pattern, program.code, defined
        digest = hashlib.sha256(b"".join(np.asarray(a, "<f8").tobytes() for a in meaning))
        return finished, Extension(size, steps, digest.hexdigest(), self.has_cases)

    def _as_row(self, function: Function) -> _Row | None:
        total = self.graph.sum_of(function.node)
        if not (total.terms.keys() <= self.variable_of.keys() and math.isfinite(total.constant)):
            return None
        bounds = without_constant(total, function.lower, function.upper)
        entries = {self.variable_of[node]: a for node, a in total.terms.items() if a}
        return _Row(entries, *bounds, function.origin) if bounds else None

    def _program(self, outputs: list[int], definitions: dict[int, int]) -> Program:
        """A tape for some nodes, on which the leaves that have definitions are computed."""
        graph, tape = self.graph, Assembler(len(self.lower))
        image = {node: j for node, j in self.variable_of.items() if node not in definitions}
        needed, stack = set(), list(outputs)
        while stack:
            node = stack.pop()
            if node not in needed and node not in image:
                needed.add(node)
                if graph.kind[node]:
                    stack += [definitions[node]] if node in definitions else graph.code[node][1:]
        for node in sorted(needed):
            op, *operands = graph.code[node]
            if node in definitions:
                image[node] = image[definitions[node]]
            elif graph.kind[node]:
                image[node] = tape.apply(op, *(image[operand] for operand in operands))
            else:
                image[node] = tape.constant(graph.low[node])
        return tape.finish(image[node] for node in outputs)


def _compute(program: Program, variables: list[int], x: Floats) -> None:
    values = np.empty(len(variables))
    execute(program, x, values)
    x[variables] = np.nan_to_num(values, posinf=0.0, neginf=0.0)
