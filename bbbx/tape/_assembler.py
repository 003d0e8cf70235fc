"""Writing a program from operations and from other programs."""

import array
import functools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.operators._operator import Op
from bbbx.tape._program import Program

Place = tuple[int, int]


class Assembler:
    """Writes a program. A node is an input, then a row of code; or, below 0, a constant.

    With `share_constants`, constants that compare equal are one node.
    """

    def __init__(self, inputs: int, *, share_constants: bool = False) -> None:
        self.inputs = inputs
        self._shared: dict[float, int] | None = {} if share_constants else None
        self._constants: list[float] = []
        self._code = array.array("q")  # four words for each row

    @property
    def operations(self) -> int:
        return len(self._code) // 4

    def constant(self, value: float) -> int:
        new = ~len(self._constants)
        node = new if self._shared is None else self._shared.setdefault(value, new)
        if node == new:
            self._constants.append(value)
        return node

    def _several(self, values: list[float]) -> ArrayLike:
        if self._shared is not None:
            return list(map(self.constant, values))
        self._constants += values
        return ~np.arange(len(self._constants) - len(values), len(self._constants))

    def value(self, node: int) -> float | None:
        """A constant's value, and None for any other node."""
        return self._constants[~node] if node < 0 else None

    def apply(self, op: int, a: int, b: int | None = None, c: int | None = None) -> int:
        self._code.fromlist([op, a, a if b is None else b, a if c is None else c])
        return self.inputs + len(self._code) // 4 - 1

    def times(self, factor: float, node: int) -> int:
        return node if factor == 1.0 else self.apply(Op.MUL, self.constant(factor), node)

    def total(self, nodes: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self.apply, Op.ADD), nodes)

    def affine(self, slopes: dict[int, float], root: float) -> int:
        """Σ slope·node − root."""
        result = self.total([self.times(a, j) for j, a in slopes.items()])
        return self.apply(Op.SUB, result, self.constant(root)) if root else result

    def plus_linear(self, node: int, terms: Iterable[tuple[int, float]]) -> int:
        """node + Σ weight·term."""
        products = [self.apply(Op.MUL, self.constant(w), j) for j, w in terms if w != 0.0]
        return self.total([node, *products])

    def inline(self, program: Program, inputs: Sequence[int]) -> list[int]:
        """Copy in a program that reads these nodes, and return those of its outputs."""
        constants = self._several(program.registers[program.inputs : program.first].tolist())
        results = self.inputs + self.operations + np.arange(len(program.code))
        renamed = np.concatenate([inputs, constants, results]).astype(int)
        rows = np.column_stack([program.code[:, 0], renamed[program.code[:, 1:]]])
        self._code.frombytes(rows.astype(np.int64).tobytes())
        return list(renamed[program.outputs].tolist())

    def registers(self, nodes: ArrayLike) -> Ints:
        """Where nodes are in the program. Valid once the last constant is written."""
        at = np.array(nodes, dtype=np.int64)
        return np.where(at < 0, self.inputs + ~at, at + len(self._constants) * (at >= self.inputs))

    def tape(self) -> tuple[Floats, Ints]:
        """The constants and the code."""
        code = np.array(self._code, np.int64).reshape(-1, 4)
        for operands in code.T[1:]:
            operands[:] = self.registers(operands)
        return np.array(self._constants, dtype=np.float64), code

    def finish(self, outputs: Iterable[int]) -> Program:
        wanted = self.registers(list(outputs))
        constants, code = self.tape()
        registers = np.concatenate([np.zeros(self.inputs), constants, np.zeros(len(code))])
        return Program(self.inputs, code, self.inputs + len(constants), registers, wanted, 0)

    def finish_matrix(self, entries: dict[Place, list[int]]) -> tuple[Program, Pattern]:
        places = sorted(entries)
        rows, columns = np.array(places, dtype=np.int64).reshape(-1, 2).T.copy()
        return self.finish([self.total(entries[place]) for place in places]), Pattern(rows, columns)
