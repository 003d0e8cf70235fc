"""Evaluators that splice the tapes of others: to join their functions, or to add quadratics."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.model._model import Evaluator
from bbbx.operators._operator import Op
from bbbx.tape._assembler import Assembler, Place
from bbbx.tape._callback import calling
from bbbx.tape._program import Program
from bbbx.tape._rewriting import prune, without_inputs


class SplicedEvaluator(Evaluator):
    """Its Hessian's program and pattern are built together, when either is first needed."""

    @abstractmethod
    def _hessian(self) -> tuple[Program, Pattern]: ...

    @cached_property
    def _second_derivatives(self) -> tuple[Program, Pattern]:
        return self._hessian()

    @property
    def hessian_program(self) -> Program:
        return self._second_derivatives[0]

    @property
    def hessian_pattern(self) -> Pattern:
        return self._second_derivatives[1]


class Part(NamedTuple):
    """Some functions of an evaluator, which reads the first variables, and their new numbers."""

    evaluator: Evaluator
    functions: Ints
    places: Ints


class JoinedEvaluator(SplicedEvaluator):
    """The parts' places together number the functions from 0."""

    def __init__(self, size: int, parts: list[Part]) -> None:
        self._size, self._parts = size, parts
        self._pending: list[BaseException] = []
        self.hessian_is_dear = any(part.evaluator.hessian_is_dear for part in parts)
        self.degree = np.zeros(sum(len(part.places) for part in parts), np.int64)
        self.nonlinear = np.zeros(size, bool)
        for evaluator, functions, places in parts:
            self.degree[places] = evaluator.degree[functions]
            rows, columns = evaluator.jacobian_pattern
            used = columns[np.isin(rows, functions[evaluator.degree[functions] > 1])]
            self.nonlinear[used] |= evaluator.nonlinear[used]
        self.value_program = self._values()
        self.jacobian_program, self.jacobian_pattern = self._jacobian()

    def _values(self) -> Program:
        tape, nodes = Assembler(self._size), np.zeros(len(self.degree), np.int64)
        for evaluator, functions, places in self._parts:
            program = prune(evaluator.value_program, evaluator.value_program.outputs[functions])
            nodes[places] = tape.inline(program, range(program.inputs))
        return tape.finish(nodes.tolist())

    def _jacobian(self) -> tuple[Program, Pattern]:
        tape = Assembler(self._size)
        entries: dict[Place, list[int]] = {}
        for evaluator, functions, places in self._parts:
            rows, columns = evaluator.jacobian_pattern
            kept = np.flatnonzero(np.isin(rows, functions))
            program = prune(evaluator.jacobian_program, evaluator.jacobian_program.outputs[kept])
            nodes = tape.inline(program, range(program.inputs))
            _add(entries, places[np.searchsorted(functions, rows[kept])], columns[kept], nodes)
        return tape.finish_matrix(entries)

    def _hessian(self) -> tuple[Program, Pattern]:
        if any(part.evaluator.hessian_program.callback for part in self._parts):
            return self._summed_hessians()
        tape = Assembler(self._size + len(self.degree))
        entries: dict[Place, list[int]] = {}
        for evaluator, functions, places in self._parts:
            size, weights = (
                len(evaluator.nonlinear),
                np.full(len(evaluator.degree), tape.constant(0.0)),
            )
            weights[functions] = self._size + places
            dropped = size + np.flatnonzero(weights < 0)
            program, kept = without_inputs(evaluator.hessian_program, dropped)
            rows, columns = evaluator.hessian_pattern
            nodes = tape.inline(program, [*range(size), *weights.tolist()])
            _add(entries, rows[kept], columns[kept], nodes)
        return tape.finish_matrix(entries)

    def _summed_hessians(self) -> tuple[Program, Pattern]:
        """A Hessian that runs through XLA cannot be spliced, so the parts are called in turn."""
        parts, size = self._parts, self._size
        entries = np.hstack([part.evaluator.hessian_pattern for part in parts])
        (rows, columns), places = np.unique(entries, axis=1, return_inverse=True)

        def total(inputs: Floats) -> Floats:
            values = []
            for evaluator, functions, numbers in parts:
                weights = np.zeros(len(evaluator.degree))
                weights[functions] = inputs[size + numbers]
                values.append(evaluator.hessian(inputs[: len(evaluator.nonlinear)], weights))
            return np.bincount(places.ravel(), np.concatenate(values), len(rows)).astype(float)

        program = calling(total, size + len(self.degree), len(rows), self._pending)
        return program, Pattern(rows.copy(), columns.copy())

    @property
    def callback_work(self) -> int:
        return sum(part.evaluator.callback_work for part in self._parts)

    def raise_pending(self) -> None:
        if self._pending:
            raise self._pending.pop()

    def __getstate__(self) -> dict[str, Any]:
        """A callback means nothing in another process."""
        is_local = self.hessian_program.callback
        return {
            k: v for k, v in vars(self).items() if not (is_local and k == "_second_derivatives")
        }


def _add(entries: dict[Place, list[int]], rows: Ints, columns: Ints, nodes: list[int]) -> None:
    for row, column, node in zip(rows.tolist(), columns.tolist(), nodes, strict=True):
        entries.setdefault((row, column), []).append(node)


class Addend(NamedTuple):
    """½·weight·(a·x − first)·(a·x − second), which is zero where a·x is either root."""

    weight: float
    slopes: dict[int, float]
    first: float
    second: float


class ShiftedEvaluator(SplicedEvaluator):
    """Function i is function `sources[i]` of an evaluator on tapes, plus `addends[i]`."""

    def __init__(self, base: Evaluator, sources: list[int], addends: list[list[Addend]]) -> None:
        self._base, self._sources, self._addends = base, sources, addends
        self._size = base.value_program.inputs
        self.degree = np.maximum(base.degree[sources], [2 if terms else 1 for terms in addends])
        self.nonlinear = base.nonlinear.copy()
        self.nonlinear[[j for terms in addends for term in terms for j in term.slopes]] = True
        self.value_program = self._values()
        self.jacobian_program, self.jacobian_pattern = self._jacobian()

    def _values(self) -> Program:
        tape = Assembler(self._size)
        values = tape.inline(self._base.value_program, range(self._size))

        def value(term: Addend) -> int:
            left = tape.affine(term.slopes, term.first)
            right = left if term.first == term.second else tape.affine(term.slopes, term.second)
            return tape.times(term.weight / 2, tape.apply(Op.MUL, left, right))

        functions = zip(self._sources, self._addends, strict=True)
        return tape.finish([tape.total([values[i], *map(value, terms)]) for i, terms in functions])

    def _jacobian(self) -> tuple[Program, Pattern]:
        tape = Assembler(self._size)
        slopes = tape.inline(self._base.jacobian_program, range(self._size))
        rows, columns = self._base.jacobian_pattern
        starts = np.searchsorted(rows, np.arange(len(self._base.degree) + 1))
        entries: dict[Place, list[int]] = {}
        for i, (source, terms) in enumerate(zip(self._sources, self._addends, strict=True)):
            for entry in range(starts[source], starts[source + 1]):
                entries[i, int(columns[entry])] = [slopes[entry]]
            for weight, direction, first, second in terms:
                rate = tape.times(weight, tape.affine(direction, (first + second) / 2))
                for j, a in direction.items():
                    entries.setdefault((i, j), []).append(tape.times(a, rate))
        return tape.finish_matrix(entries)

    def _hessian(self) -> tuple[Program, Pattern]:
        size, tape = self._size, Assembler(self._size + len(self._sources))
        copies: list[list[int]] = [[] for _ in self._base.degree]
        for i, source in enumerate(self._sources):
            copies[source].append(size + i)
        values = tape.inline(self._base.hessian_program, [*range(size), *map(tape.total, copies)])
        places = zip(*(part.tolist() for part in self._base.hessian_pattern), strict=True)
        entries = {place: [value] for place, value in zip(places, values, strict=True)}
        for function, terms in enumerate(self._addends):
            products: dict[float, int] = {}
            for weight, slopes, _, _ in terms:
                for place in ((i, j) for i in slopes for j in slopes if j <= i):
                    factor = weight * slopes[place[0]] * slopes[place[1]]
                    if factor not in products:
                        products[factor] = tape.times(factor, size + function)
                    entries.setdefault(place, []).append(products[factor])
        return tape.finish_matrix(entries)
