"""An evaluator with a few explicit quadratic terms added, made by splicing its programs."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Pattern
from bbbx.model._model import Evaluator
from bbbx.operators._operator import Op
from bbbx.presolve._spliced_evaluator import SplicedEvaluator
from bbbx.tape._assembler import Assembler, Place
from bbbx.tape._program import Program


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
