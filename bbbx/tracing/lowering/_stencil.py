"""The step of a long scan, lowered once on placeholders and then copied by compiled code."""

from collections.abc import Callable, Sequence

import numpy as np

from bbbx.base._arrays import IntMatrix, Ints
from bbbx.compiled._decorators import kernel
from bbbx.operators._operator import Op
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._jaxpr import pieces
from bbbx.tracing.lowering._nodes import DERIVATIVE, SIGNED, Nodes, chain, node


class Stencil:
    """A function from arrays of nodes, of these shapes, to arrays of nodes."""

    def __init__(
        self,
        builder: Builder,
        shapes: Sequence[tuple[int, ...]],
        function: Callable[[list[Ints]], list[Ints]],
    ) -> None:
        self._builder = builder
        places = builder.placeholders(sum(int(np.prod(shape)) for shape in shapes))
        start = builder.count
        results = function(pieces(places, shapes))
        self._shapes, outputs = [result.shape for result in results], _flat(results)
        self.is_opaque = bool(builder.is_opaque(outputs).any())

        steps = start + np.flatnonzero(builder.needed(outputs)[start:])
        steps = steps[builder.nodes.code[steps, 0] >= 0]
        self._code = builder.nodes.code[steps].astype(np.int64)
        self._modes = np.where(np.isin(steps, list(builder.signed_steps)), SIGNED, builder.mode)
        used = np.unique(np.concatenate([places, steps, outputs, self._code[:, 1:].ravel()]))
        self._code[:, 1:] = np.searchsorted(used, self._code[:, 1:])
        #: What each node of the stencil stands for in the latest copy.
        self._image = used.copy()
        self._inputs, self._steps, self._outputs = (
            np.searchsorted(used, nodes) for nodes in (places, steps, outputs)
        )

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, arrays: Sequence[Ints]) -> list[Ints]:
        builder = self._builder
        builder.clock.check()
        builder.reserve(3 * len(self))
        self._image[self._inputs] = _flat(arrays)
        _copy(builder.nodes, self._code, self._steps, self._modes, self._image)
        return pieces(self._image[self._outputs], self._shapes)


def _flat(arrays: Sequence[Ints]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *map(np.ravel, arrays)])


@kernel
def _copy(nodes: Nodes, code: IntMatrix, steps: Ints, modes: Ints, image: Ints) -> None:
    for k in range(len(steps)):
        op, a, b, c = code[k, 0], image[code[k, 1]], image[code[k, 2]], image[code[k, 3]]
        if modes[k] == DERIVATIVE and (op == Op.MUL or op == Op.DIV):
            image[steps[k]] = chain(nodes, op, a, b)
        else:
            image[steps[k]] = node(nodes, op, a, b, c, modes[k])
