"""From nodes to programs: drop what is not needed, and put in the values of args."""

from dataclasses import dataclass

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.tape._program import Program, execute
from bbbx.tracing.lowering._builder import Builder


@dataclass(frozen=True)
class Template:
    """A program whose constants may depend on args."""

    program: Program
    #: args → the program's constants, or None if none of them depends on args.
    constants: Program | None

    def bind(self, parameters: Floats) -> Program:
        """A program with registers of its own."""
        model = self.program
        registers = model.registers.copy()
        if self.constants is not None:
            execute(self.constants, parameters, registers[model.inputs : model.first])
        return Program(model.inputs, model.code, model.first, registers, model.outputs, 0)


def template(builder: Builder, outputs: Ints, inputs: Ints, parameters: Ints) -> Template:
    """The program from `inputs` to `outputs`. What depends on args alone is a constant in it."""
    varies = builder.nodes.degree[: builder.count] > 0
    program, constants = compact(builder, outputs, inputs, varies)
    if builder.is_constant(constants).all():
        return Template(program, None)
    return Template(program, fixed_program(builder, constants, parameters))


def fixed_program(builder: Builder, outputs: Ints, parameters: Ints) -> Program:
    """The program from args to nodes that do not depend on x."""
    return compact(builder, outputs, parameters, np.ones(builder.count, bool))[0]


def compact(builder: Builder, outputs: Ints, inputs: Ints, among: Mask) -> tuple[Program, Ints]:
    """A program that computes only nodes `among` these, and the nodes that are its constants."""
    nodes, count = builder.nodes, builder.count
    steps = np.flatnonzero(builder.needed(outputs) & among & (nodes.code[:count, 0] >= 0))
    code = nodes.code[steps].astype(np.int64)
    read = np.zeros(count, bool)
    read[code[:, 1:]] = read[outputs] = True
    read[steps] = read[inputs] = False
    constants = np.flatnonzero(read)

    layout = np.concatenate([inputs, constants, steps])
    register = np.zeros(count, np.int64)
    register[layout] = np.arange(len(layout))
    code[:, 1:] = register[code[:, 1:]]
    first = len(inputs) + len(constants)
    return Program(len(inputs), code, first, nodes.value[layout], register[outputs], 0), constants
