"""Writing a program from operations and from other programs."""

from collections.abc import Iterable, Sequence

import numpy as np

from bbbx.base._arrays import Ints, Pattern
from bbbx.tape._program import Op, Program

Place = tuple[int, int]


class Assembler:
    """Writes a program. Until it is finished, constants have negative numbers."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.constants: list[float] = []
        self.code: list[list[int]] = []

    def constant(self, value: float) -> int:
        self.constants.append(value)
        return -len(self.constants)

    def apply(self, op: int, a: int, b: int, c: int | None = None) -> int:
        self.code.append([op, a, b, a if c is None else c])
        return self.inputs + len(self.code) - 1

    def times(self, factor: float, register: int) -> int:
        return register if factor == 1.0 else self.apply(Op.MUL, self.constant(factor), register)

    def total(self, registers: Iterable[int]) -> int:
        result, *others = registers
        for register in others:
            result = self.apply(Op.ADD, result, register)
        return result

    def affine(self, slopes: dict[int, float], root: float) -> int:
        result = self.total(self.times(a, j) for j, a in slopes.items())
        return self.apply(Op.SUB, result, self.constant(root)) if root else result

    def inline(self, program: Program, inputs: Sequence[int]) -> list[int]:
        """Copy in a program that reads these registers, and return those of its outputs."""
        constants = program.registers[program.inputs : program.first].tolist()
        results = self.inputs + len(self.code) + np.arange(len(program.code))
        renamed = np.concatenate([inputs, list(map(self.constant, constants)), results]).astype(int)
        self.code += np.column_stack([program.code[:, 0], renamed[program.code[:, 1:]]]).tolist()
        return list(renamed[program.outputs].tolist())

    def finish(self, outputs: Iterable[int]) -> Program:
        inputs, constants = self.inputs, len(self.constants)

        def final(numbers: Ints) -> Ints:
            return np.where(
                numbers < 0, inputs - 1 - numbers, numbers + constants * (numbers >= inputs)
            )

        code = np.array(self.code, dtype=np.int64).reshape(-1, 4)
        code[:, 1:] = final(code[:, 1:])
        registers = np.concatenate([np.zeros(inputs), self.constants, np.zeros(len(code))])
        wanted = final(np.array(list(outputs), dtype=np.int64))
        return Program(inputs, code, inputs + constants, registers, wanted, 0)

    def finish_matrix(self, entries: dict[Place, list[int]]) -> tuple[Program, Pattern]:
        places = sorted(entries)
        rows, columns = np.array(places, dtype=np.int64).reshape(-1, 2).T.copy()
        return self.finish([self.total(entries[place]) for place in places]), Pattern(rows, columns)
