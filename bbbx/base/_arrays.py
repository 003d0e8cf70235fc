"""Names for the array types that cross module boundaries."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# A kernel is compiled from its annotations, where the names above mean one dimension.
FloatMatrix = Annotated[Floats, 2]
IntMatrix = Annotated[Ints, 2]


class Pattern(NamedTuple):
    """Where a sparse matrix has entries, sorted by row and then by column."""

    rows: Ints
    columns: Ints


def read_only(array: Any) -> Any:
    view = array.view()
    view.setflags(write=False)
    return view
