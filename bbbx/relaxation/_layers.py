"""A lifted problem as a network: each column is an input, a constant, a sum or a term.

The objective and each side of a row become sums too, and are its outputs.
"""

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.base._tolerances import COEFFICIENT_ERROR, ULP
from bbbx.compiled._decorators import inlined, record
from bbbx.relaxation._lifted import LINEAR, Lifted

#: The code of a column that has no definition, and is no input.
LEAF = -2


@record
class Layers:
    """A column's operands come before it."""

    inputs: int
    integer: Mask  # of the inputs
    code: IntMatrix  # (op, a, b, c) for each column; op may be LINEAR or LEAF
    #: The entries of each sum, and its constant.
    starts: Ints
    columns: Ints
    weights: Floats
    constant: Floats
    #: The ranges that hold at each feasible point.
    lower: Floats
    upper: Floats
    #: The first output, which is the objective. Each column after it must not be positive.
    objective: int
    #: The roundings of one step and of its coefficients, as a share of its terms.
    error: float


def layers_of(lifted: Lifted) -> Layers | None:
    """None unless every column that an output needs has a definition and a finite range."""
    structure, graph = lifted.structure, lifted.structure.graph
    size, count = structure.size, len(lifted.lower)
    code = np.full((count, 4), LEAF)
    sums: dict[int, tuple[Ints, Floats, float]] = {}
    outputs = [(np.array([structure.column]), np.array([structure.weight]), structure.offset)]
    for row in np.flatnonzero(~structure.implied)[1:].tolist():
        op, z, a, b, c = structure.code[row].tolist()
        entries = slice(*graph.row_starts[row : row + 2])
        columns, weights = graph.row_variables[entries], graph.coefficients[entries]
        if op != LINEAR:
            code[z] = op, a, b, c
        elif z >= 0:
            sums[z] = columns[columns != z], weights[columns != z], -graph.row_lower[row]
        else:
            sides = (1.0, graph.row_upper[row]), (-1.0, graph.row_lower[row])
            outputs += [(columns, s * weights, -s * end) for s, end in sides if s * end < np.inf]
    sums |= dict(enumerate(outputs, count))
    code = np.vstack([code, np.full((len(outputs), 4), LEAF)])
    code[list(sums), 0] = LINEAR

    needed = np.arange(len(code)) >= count
    for z in range(len(code) - 1, size - 1, -1):
        if needed[z] and code[z, 0] != LEAF:
            needed[sums[z][0] if z in sums else code[z, 1:]] = True
    needed[:size] = True
    if len(lifted.opaque) or not np.isfinite(lifted.upper - lifted.lower)[needed[:count]].all():
        return None

    image, kept = np.cumsum(needed) - 1, np.flatnonzero(needed).tolist()
    nothing = np.zeros(0, np.int64), np.zeros(0), 0.0
    operands, factors, constants = zip(*(sums.get(z, nothing) for z in kept), strict=True)
    code = code[needed]
    code[:, 1:] = image[code[:, 1:].clip(min=0)]
    free = np.full(len(outputs), np.inf)
    return Layers(
        size,
        graph.integer[:size].copy(),
        code,
        np.cumsum([0, *map(len, operands)]),
        image[np.concatenate(operands)],
        np.concatenate(factors),
        np.array(constants, np.float64),
        np.append(lifted.lower, -free)[needed],
        np.append(lifted.upper, free)[needed],
        len(kept) - len(outputs),
        4 * COEFFICIENT_ERROR + 4 * len(kept) * ULP,
    )


@inlined
def sum_at(net: Layers, z: int, value: Floats) -> float:
    total, columns, weights = net.constant[z], net.columns, net.weights
    for e in range(np.uint64(net.starts[z]), np.uint64(net.starts[z + 1])):
        total += weights[e] * value[np.uint64(columns[e])]
    return total
