"""For plugins that are compiled with Numba: cached kernels, records, and the tape's loop."""

from bbbx.base._arrays import FloatMatrix, Floats, IntMatrix, Ints, Mask
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.tape._program import Program, execute

__all__ = [
    "FloatMatrix",
    "Floats",
    "IntMatrix",
    "Ints",
    "Mask",
    "Program",
    "execute",
    "kernel",
    "record",
    "routine",
]
