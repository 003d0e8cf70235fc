"""A tape read as expressions: each node has a range, and sums can be opened into their terms."""

import math
import sys
from heapq import heappop, heappush

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import FINITE_INFINITY
from bbbx.interval._perturbation import enclose_any_rounding
from bbbx.interval._sums import Sum, multiple, split_total, sum_with
from bbbx.operators._catalogue import CHOICES, IS_JUMP
from bbbx.operators._dispatch import enclose_operation
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute

#: The code of a node that has no operands.
LEAF = -1
#: That of a function of which only the variables are known. Its operand is their sum.
OPAQUE = -2
#: What a node depends on: nothing, only variables that are held at unknown values, or others too.
CONSTANT, HELD, VARYING = range(3)

_ADD, _SUB, _MUL, _DIV, _NEG = Op.ADD.value, Op.SUB.value, Op.MUL.value, Op.DIV.value, Op.NEG.value

Parts = tuple[tuple[int, float], ...]


def _in_range(a: float, b: float) -> bool:
    """Whether a product keeps its precision: it neither overflows nor underflows."""
    return sys.float_info.min <= abs(a * b) < math.inf or not a or not b


def _may_read_minus_zero(program: Program, flags: Ints) -> bool:
    op, a, b, _ = program.code.T
    is_pole = (op == Op.POW) & (
        (b < program.inputs) | (b >= program.first) | (program.registers[b] < 0.0)
    )
    read = np.append(a[is_pole | (op == Op.ATAN2)], b[(op == _DIV) | (op == Op.ATAN2)])
    return bool((flags[read] & MAYBE_MINUS_ZERO).any())


class Expressions:
    """The nodes of a program on a box, numbered as its registers. New nodes can be added."""

    def __init__(
        self, program: Program, lower: Floats, upper: Floats, held: Mask | None = None
    ) -> None:
        lower, upper = (
            np.where(lower == -np.inf, 2 * np.minimum(upper, -FINITE_INFINITY / 2), lower),
            np.where(upper == np.inf, 2 * np.maximum(lower, FINITE_INFINITY / 2), upper),
        )
        low, high, flags = enclose_any_rounding(program, lower, upper)
        # min(x, 5) is constant for x ≥ 5 too, but its derivative at 5 is not zero.
        flat = np.concatenate([np.ones(program.first, bool), IS_JUMP[program.code[:, 0]]])
        if _may_read_minus_zero(program, flags):  # a jump between −0 and +0 then counts
            flat[program.first :] &= flags[program.first :] & MAYBE_MINUS_ZERO == 0
        kinds = np.where(flat & (low == high) & (flags & MAYBE_NAN == 0), CONSTANT, VARYING)
        kinds[program.inputs : program.first] = CONSTANT
        if held is not None:
            kinds[: program.inputs][held & (lower < upper)] = HELD
        self.inputs = program.inputs
        self.outputs: list[int] = program.outputs.tolist()
        self.code: list[list[int]] = [[LEAF] * 4] * program.first + program.code.tolist()
        self.kind: list[int] = kinds.tolist()
        kind = self.kind
        for node in range(program.first, len(kind)):
            if kind[node]:
                _, a, b, c = self.code[node]
                kind[node] = max(kind[a], kind[b], kind[c])
        execute(program, lower, np.empty(len(self.outputs)))
        constant = np.array(kind) == CONSTANT
        self.low: list[float] = np.where(constant, program.registers, low).tolist()
        self.high: list[float] = np.where(constant, program.registers, high).tolist()
        self.flags: list[int] = flags.tolist()
        #: For a maximum or minimum that was written as a `where`, that node.
        self.written_as: dict[int, int] = {}
        self._sums: dict[int, Sum] = {}
        self._rewritten: dict[int, Parts] = {}
        # Rewriting these opens the nodes beneath them. In order, that never recurses far.
        ops = program.code[:, 0]
        for step in np.flatnonzero((ops == Op.SELECT) | (ops == Op.LOG)).tolist():
            if kind[program.first + step]:
                self.parts(program.first + step)

    def _append(self, code: list[int], kind: int, low: float, high: float, flags: int = 0) -> int:
        self.code.append(code)
        self.kind.append(kind)
        self.low.append(low)
        self.high.append(high)
        self.flags.append(flags)
        return len(self.code) - 1

    def constant(self, value: float) -> int:
        flags = MAYBE_NAN * math.isnan(value)
        return self._append([LEAF] * 4, CONSTANT, float(value), float(value), flags)

    def variable_like(self, node: int) -> int:
        """A new variable with the range of a node."""
        return self._append([LEAF] * 4, VARYING, self.low[node], self.high[node])

    def make_opaque(self, inputs: list[int], variables: list[int]) -> None:
        """Turn some inputs into unknown functions of some others."""
        total = self.node_of(Sum(dict.fromkeys(variables, 1.0), 0.0))
        for node in inputs:
            self.code[node] = [OPAQUE, total, total, total]

    def apply(self, op: int, *operands: int) -> int:
        nodes = (*operands, operands[0], operands[0])[:3]
        (low, high), flags = enclose_operation(
            int(op), *(((self.low[r], self.high[r]), self.flags[r]) for r in nodes)
        )
        return self._append([int(op), *nodes], max(self.kind[r] for r in nodes), low, high, flags)

    def node_of(self, total: Sum) -> int:
        node = self.constant(total.constant)
        for term, coefficient in total.terms.items():
            node = self.apply(Op.ADD, node, self.apply(Op.MUL, self.constant(coefficient), term))
        return node

    def sign(self, node: int) -> int:
        """1 if a node is never negative, -1 if it is never positive, else 0."""
        return 1 if self.low[node] >= 0.0 else -1 if self.high[node] <= 0.0 else 0

    def beneath(self, *tops: int) -> set[int]:
        """The varying nodes that these are made of, themselves included."""
        found, stack = set(), list(tops)
        while stack:
            node = stack.pop()
            if node not in found and self.kind[node] == VARYING:
                found.add(node)
                if self.code[node][0] != LEAF:
                    stack += self.code[node][1:]
        return found

    def sum_of(self, top: int, closed: frozenset[int] = frozenset()) -> Sum:
        """Open a node into terms. One that cancels is left out, unless it may be undefined.

        A multiple stays closed if its weight would leave the range of floats, and so do the nodes
        in `closed` beneath the top.
        """
        if top in self._sums and not closed:
            return self._sums[top]
        shares: dict[int, list[float]] = {}
        constants, weights, waiting = [], {top: [1.0]}, [-top]
        # Later nodes first, so that a shared one is opened once, with all its weight.
        while waiting:
            node = -heappop(waiting)
            found = weights.pop(node)
            if len(found) > 1:
                weight, remainder = split_total(found)
                found = [weight, remainder] if remainder else [weight]
            if not self.kind[node]:
                constants += [(weight, self.low[node]) for weight in found]
            elif node in closed and node != top:
                shares.setdefault(node, []).extend(found)
            elif (parts := self.parts(node)) and all(_in_range(found[0], f) for _, f in parts):
                for part, factor in parts:
                    if part not in weights:
                        weights[part] = []
                        heappush(waiting, -part)
                    weights[part] += found if factor == 1.0 else [w * factor for w in found]
            else:
                shares.setdefault(node, []).extend(found)
        terms = {node: split_total(found)[0] for node, found in shares.items()}
        if 0.0 in terms.values():
            terms = {node: c for node, c in terms.items() if c or self.flags[node] & MAYBE_NAN}
        overflows = not all(map(math.isfinite, terms.values())) or any(
            math.isinf(weight * value) and math.isfinite(value) for weight, value in constants
        )
        total = Sum({top: 1.0}, 0.0) if overflows else sum_with(terms, constants)
        return total if closed else self._sums.setdefault(top, total)

    def parts(self, node: int) -> Parts:
        """The nodes, with factors, of which this one is a linear combination; () if it is none."""
        op, a, b, _ = self.code[node]
        if op == _ADD:
            return (a, 1.0), (b, 1.0)
        if op == _MUL:
            a, b = (b, a) if self.kind[b] else (a, b)
            return () if self.kind[b] or not math.isfinite(self.low[b]) else ((a, self.low[b]),)
        if op == LEAF:
            return ()
        if op == _SUB:
            return (a, 1.0), (b, -1.0)
        if op == _NEG:
            return ((a, -1.0),)
        if op == _DIV:
            return () if self.kind[b] or not abs(self.low[b]) > 0.0 else ((a, 1.0 / self.low[b]),)
        if node not in self._rewritten:
            self._rewritten[node] = self.decided(node) or self._rewrite(node)
        return self._rewritten[node]

    def decided(self, node: int) -> Parts:
        """The side that a choice takes throughout the box.

        A tie does not count: there the derivative may come from the other side.
        """
        op, a, b, c = self.code[node]
        if op not in CHOICES:
            return ()
        if op == Op.SELECT:
            return () if self.kind[a] else ((b if self.low[a] != 0.0 else c, 1.0),)
        if op == Op.ABS:
            return ((a, self.sign(a)),) if self.low[a] > 0.0 or self.high[a] < 0.0 else ()
        if not self.flags[node] & MAYBE_NAN:
            for larger, smaller in ((a, b), (b, a)):
                if self.low[larger] > self.high[smaller]:
                    return ((larger if op == Op.MAX else smaller, 1.0),)
        return ()

    def _rewrite(self, node: int) -> Parts:
        """Put a node in the form that the rules of curvature know."""
        op, a, b, c = self.code[node]
        if op == Op.POW and self.kind[b] == VARYING and 0.0 < self.low[a] < math.inf:
            if self.flags[b] & MAYBE_NAN and self.low[a] <= 1.0 <= self.high[a]:
                return ()  # 1 ** NaN is 1
            return ((self.apply(Op.EXP, self.apply(Op.MUL, b, self.apply(Op.LOG, a))), 1.0),)
        if op == Op.POW and not self.kind[b] and self.low[b] == 1.0:
            return ((a, 1.0),)
        if op == Op.LOG1P:
            return ((self.apply(Op.LOG, self.apply(Op.ADD, self.constant(1.0), a)), 1.0),)
        if op == Op.SELECT and self.code[a][0] in (Op.LT, Op.LE):
            # where(p < q, b, c) is max(b, c) if b − c is a positive multiple of q − p.
            _, p, q, _ = self.code[a]
            gap, margin = self.apply(Op.SUB, b, c), self.apply(Op.SUB, q, p)
            ways = frozenset({p, q}), frozenset[int]()  # p and q as wholes have no rounding
            ratios = (multiple(self.sum_of(gap, way), self.sum_of(margin, way)) for way in ways)
            if not (self.flags[gap] | self.flags[margin]) & MAYBE_NAN and (
                r := next(filter(None, ratios), None)
            ):
                extreme = self.apply(Op.MAX if r > 0.0 else Op.MIN, b, c)
                self.written_as[extreme] = node
                return ((extreme, 1.0),)
        return self._without_offset(a) if op == Op.LOG else ()

    def _without_offset(self, inner: int) -> Parts:
        """log Σ exp(g_i − m) = log Σ exp(g_i) − m: JAX subtracts the largest g_i for range."""
        if self.code[inner][0] == Op.ABS and self.sign(self.code[inner][1]) > 0:
            inner = self.code[inner][1]
        if self.code[inner][0] != Op.ADD or not self._sums_exponentials(inner):
            return ()
        terms = self.sum_of(inner).terms
        powers = [self.sum_of(self.code[node][1]) for node in terms]
        offset = {
            node: c
            for node, c in powers[0].terms.items()
            if self.code[node][0] != LEAF and all(p.terms.get(node) == c for p in powers)
        }
        if not offset:
            return ()
        rests = [
            Sum({n: c for n, c in p.terms.items() if n not in offset}, p.constant) for p in powers
        ]
        exponentials = (self.apply(Op.EXP, self.node_of(rest)) for rest in rests)
        total = self.node_of(Sum(dict(zip(exponentials, terms.values(), strict=True)), 0.0))
        return (self.apply(Op.LOG, total), 1.0), *offset.items()

    def _sums_exponentials(self, top: int) -> bool:
        """Whether a node is Σ c_i·exp(g_i), found without opening any logarithm beneath it."""
        stack, seen = [top], {top}
        while stack:
            node = stack.pop()
            op = self.code[node][0]
            if self.kind[node] and op != Op.EXP:
                parts = self.parts(node) if op in (_ADD, _MUL, _DIV) else ()
                if not parts:
                    return False
                stack += [part for part, _ in parts if part not in seen]
                seen.update(part for part, _ in parts)
        total = self.sum_of(top)
        exponentials = all(self.code[node][0] == Op.EXP for node in total.terms)
        return bool(total.terms) and exponentials and total.constant == 0.0
