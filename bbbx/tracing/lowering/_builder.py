"""Array operations on nodes: the layer between the lowering rules and the store."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.compiled._deadline import Clock
from bbbx.operators._operator import Op
from bbbx.tracing.lowering import _nodes
from bbbx.tracing.lowering._assumptions import Assumptions, NodeRanges, Test, is_not_minus_zero
from bbbx.tracing.lowering._nodes import CONSTANT, GENERAL, INPUT, OPAQUE, PARAMETRIC, WILD, Nodes

#: The store takes about 40 bytes for a node.
MOST_NODES = 1 << 23


class Unsupported(Exception):
    """The tape cannot hold this, or it is too large."""


def _allocate(capacity: int) -> Nodes:
    return Nodes(
        code=np.zeros((capacity, 4), np.int32),
        degree=np.zeros(capacity, np.int8),
        flags=np.zeros(capacity, np.int8),
        value=np.zeros(capacity),
        table=np.full(2 * capacity, -1, np.int32),
        count=np.zeros(1, np.int64),
    )


class Builder:
    """A growing store of nodes. Its methods take and give arrays of nodes, which broadcast."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        #: Whether a derivative is being built, in which 0·NaN is 0.
        self.derivative = False
        #: Whether the sign of a zero can be seen in what is being built, and whether that has ever
        #: kept an operation from being folded.
        self.is_signed = self.has_signs = False
        #: The steps of stencils in which it can be seen.
        self.signed_steps: set[int] = set()
        self.ranges = NodeRanges(np.empty(0, np.int64), np.empty(0), np.empty(0))
        self.assumptions = Assumptions()
        #: The nodes of args whose values shaped the tape, for example as indices.
        self.pinned: set[int] = set()
        #: For each of the `unknown` nodes, what it was that the tape could not hold.
        self.causes: dict[int, str] = {}
        #: Whether a scan has been long enough for a stencil, and whether one is being lowered.
        self.has_long_scan = self.in_stencil = False
        self.nodes = _allocate(1 << 14)
        self.constants(_nodes.FIRST_CONSTANTS)

    @property
    def count(self) -> int:
        return int(self.nodes.count[0])

    @property
    def mode(self) -> int:
        return _nodes.DERIVATIVE if self.derivative else _nodes.VALUE

    def assume(self, nodes: Ints, test: Test) -> Mask:
        """Which nodes pass a test throughout the box. The tape holds only where they do."""
        return self.assumptions.make(self.nodes, self.ranges, np.asarray(nodes), test)

    def reserve(self, extra: int) -> None:
        """Make room for more nodes. This may replace `nodes`."""
        old, count = self.nodes, self.count
        if count + extra <= len(old.value):
            return
        if count + extra > MOST_NODES:
            raise Unsupported
        self.clock.check()
        new = _allocate(min(2 << (count + extra).bit_length(), MOST_NODES))
        for name in ("code", "degree", "flags", "value"):
            getattr(new, name)[:count] = getattr(old, name)[:count]
        new.count[0] = count
        _nodes.fill_table(new)
        self.nodes = new

    def _inputs(self, size: int, degree: int, flags: int) -> Ints:
        self.reserve(size)
        nodes = self.nodes
        new = np.arange(self.count, self.count + size)
        nodes.code[new, 0], nodes.code[new, 1] = INPUT, new
        nodes.degree[new], nodes.flags[new] = degree, flags
        nodes.count[0] += size
        return new

    def variables(self, size: int) -> Ints:
        return self._inputs(size, 1, 0)

    def placeholders(self, size: int) -> Ints:
        """Nodes that stand for any others."""
        return self._inputs(size, GENERAL, WILD)

    def tags(self, size: int) -> Ints:
        """Nodes that tell apart the opaque ones to which they are added."""
        return self._inputs(size, 0, WILD)

    def parameters(self, values: Floats) -> Ints:
        """Nodes for entries of args, which have these values for now."""
        new = self._inputs(values.size, 0, PARAMETRIC | WILD)
        self.nodes.value[new] = values.ravel()
        return new.reshape(values.shape)

    def unknown(self, cause: str) -> Ints:
        """An opaque node that does not depend on x."""
        self.causes[self.count] = cause
        return self._inputs(1, 0, OPAQUE | WILD).reshape(())

    def constants(self, values: ArrayLike) -> Ints:
        values = np.array(values, np.float64, order="C")
        self.reserve(values.size)
        out = np.empty(values.shape, np.int64)
        _nodes.add_constants(self.nodes, values.reshape(-1), out.reshape(-1))
        return out

    def emit(self, op: int, a: Any, b: Any = None, c: Any = None) -> Ints:
        """Apply an operation entry by entry."""
        b, c = a if b is None else b, a if c is None else c
        out = np.empty(np.broadcast(a, b, c).shape, np.int64)
        operands = np.empty((3, *out.shape), np.int64)
        operands[0], operands[1], operands[2] = a, b, c
        self.reserve(2 * out.size)
        columns, flat = operands.reshape(3, out.size), out.reshape(-1)
        _nodes.add_operations(self.nodes, int(op), columns, self.mode, flat)
        if self.is_signed:
            self._keep_signs(int(op), columns, flat)
        return out

    def _keep_signs(self, op: int, columns: Ints, out: Ints) -> None:
        """Undo the folds that may have changed the sign of a zero."""
        self.reserve(len(out))
        exact = np.empty_like(out)
        _nodes.add_operations(self.nodes, op, columns, _nodes.SIGNED, exact)
        if len(folded := np.flatnonzero(exact != out)):
            both = np.stack([exact[folded], out[folded]])
            undone = folded[~self.assume(both, is_not_minus_zero).all(axis=0)]
            out[undone] = exact[undone]
            self.has_signs |= len(undone) > 0
        if self.in_stencil:
            self.signed_steps.update(out.tolist())
            self.has_signs = True

    def reduce(self, op: Op, terms: Ints, neutral: int) -> Ints:
        """Combine the last axis in a balanced tree, whose derivatives stay sparse the longest."""
        if terms.shape[-1] == 0:
            return np.full(terms.shape[:-1], neutral)
        while (length := terms.shape[-1]) > 1:
            pairs = self.emit(op, terms[..., : length - 1 : 2], terms[..., 1::2])
            terms = np.concatenate([pairs, terms[..., -1:]], axis=-1) if length % 2 else pairs
        return terms[..., 0]

    def reduce_groups(self, op: Op, terms: Ints, groups: Ints) -> tuple[Ints, Ints]:
        """Combine the terms of each group in a balanced tree. Give the results and their groups."""
        order = np.argsort(groups, kind="stable")
        terms, groups = terms[order], groups[order]
        while True:
            rank = np.arange(len(groups)) - np.searchsorted(groups, groups)
            odd = rank % 2 == 1
            seconds = np.flatnonzero(odd)
            if not len(seconds):
                return terms, groups
            terms[seconds - 1] = self.emit(op, terms[seconds - 1], terms[seconds])
            terms, groups = terms[~odd], groups[~odd]

    def degree(self, nodes: Any) -> Any:
        return self.nodes.degree[nodes]

    def is_constant(self, nodes: Any) -> Any:
        return self.nodes.code[nodes, 0] == CONSTANT

    def is_opaque(self, nodes: Any) -> Any:
        return self.nodes.flags[nodes] & OPAQUE != 0

    def is_fixed(self, nodes: Ints) -> bool:
        """Whether all these nodes have values that args alone decide."""
        return not (self.degree(nodes).any() or self.is_opaque(nodes).any())

    def values(self, nodes: Ints) -> Floats:
        """The values of fixed nodes. From now on the tape holds only for args that keep them."""
        if not self.is_constant(nodes).all():
            if not self.is_fixed(nodes):
                raise Unsupported
            self.pinned.update(self.inputs_of(nodes).tolist())
        return self.nodes.value[nodes]

    def needed(self, roots: Any) -> Mask:
        """Which nodes it takes to compute the roots."""
        marked = np.zeros(self.count, bool)
        marked[roots] = True
        _nodes.mark_operands(self.nodes, marked)
        return marked

    def dependants(self, marked: Mask) -> Mask:
        """These nodes, and all that are computed from them."""
        marked = marked.copy()
        _nodes.mark_dependants(self.nodes, marked)
        return marked

    @contextmanager
    def as_inputs(self, nodes: Ints) -> Iterator[None]:
        """Hide for a while what some nodes are computed from. No node may be added meanwhile."""
        ops = self.nodes.code[nodes, 0]
        self.nodes.code[nodes, 0] = INPUT
        try:
            yield
        finally:
            self.nodes.code[nodes, 0] = ops

    def inputs_of(self, roots: Ints) -> Ints:
        needed = np.flatnonzero(self.needed(roots))
        return needed[self.nodes.code[needed, 0] == INPUT]

    def bends(self, roots: Ints) -> Ints:
        """The nodes under the roots that are not affine in their operands."""
        needed = np.flatnonzero(self.needed(roots) & (self.nodes.degree[: self.count] > 1))
        op, a, b, _ = self.nodes.code[needed].T
        fixed_a, fixed_b = self.degree(a) == 0, self.degree(b) == 0
        affine = (op == Op.ADD) | (op == Op.SUB) | (op == Op.NEG)
        affine |= ((op == Op.MUL) | (op == Op.SELECT)) & fixed_a
        affine |= ((op == Op.MUL) | (op == Op.DIV)) & fixed_b
        return needed[~affine]
