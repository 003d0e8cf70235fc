"""Which registers of a tape depend on one variable alone."""

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.tape._program import Program

#: The source of a constant, and of whatever has more than one.
NONE, SEVERAL = -1, -2


def sole_sources(program: Program, of_inputs: Ints) -> Ints:
    """The source of each register, given those of the inputs."""
    sources = of_inputs.tolist() + [NONE] * (program.first - program.inputs)
    for _, a, b, c in program.code.tolist():
        source = sources[a]
        for other in (sources[b], sources[c]):
            if other != source and other != NONE:
                source = other if source == NONE else SEVERAL
        sources.append(source)
    return np.array(sources, np.int64)
