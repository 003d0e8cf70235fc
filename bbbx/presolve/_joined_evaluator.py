"""One evaluator from functions of several, made by splicing their tapes."""

from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.model._model import Evaluator
from bbbx.presolve._pruning import pruned, without_inputs
from bbbx.presolve._spliced_evaluator import SplicedEvaluator
from bbbx.tape._assembler import Assembler, Place
from bbbx.tape._callback import calling
from bbbx.tape._program import Program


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
            program = pruned(evaluator.value_program, functions)
            nodes[places] = tape.inline(program, range(program.inputs))
        return tape.finish(nodes.tolist())

    def _jacobian(self) -> tuple[Program, Pattern]:
        tape = Assembler(self._size)
        entries: dict[Place, list[int]] = {}
        for evaluator, functions, places in self._parts:
            rows, columns = evaluator.jacobian_pattern
            kept = np.flatnonzero(np.isin(rows, functions))
            program = pruned(evaluator.jacobian_program, kept)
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
