"""The interpreter that runs a jaxpr on arrays of nodes, and so writes it onto the tape."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from bbbx.base._arrays import Ints
from bbbx.compiled._deadline import Clock
from bbbx.operators._operator import Op
from bbbx.tracing.lowering import _calls, _moves, _reads
from bbbx.tracing.lowering._builder import MOST_NODES, Builder, Unsupported
from bbbx.tracing.lowering._elementwise import choose, wrap_around
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._idioms import FORMULAS
from bbbx.tracing.lowering._jaxpr import trace
from bbbx.tracing.lowering._matrix_calls import MatrixCalls
from bbbx.tracing.lowering._nodes import ZERO
from bbbx.tracing.lowering._opaque import stand_ins, through_references
from bbbx.tracing.lowering._signs import Signs, adds_zero, gives_plus_zero
from bbbx.tracing.lowering._stencil import Stencil

#: A scan is unrolled one equation at a time if it has no more than this many in all. Beyond the
#: second number it is unrolled from a stencil, if it can be.
LONGEST_SCAN, _SHORT_SCAN = 6000, 1000
#: The most steps for which a stencil is copied, the most operations that this may go through, and
#: the most nodes that it may add.
_MOST_STEPS, _MOST_FOLDED, _MOST_COPIED = 5000, 30_000_000, 100_000
#: How many of the largest equations a function's tape may amount to.
_LARGE_EQUATIONS = 8
#: Zeros in a matrix cost no operation, but each takes this share of the time to lower one.
_ZERO_COST = 1 / 32
_NEW_REFERENCES = ("new_ref", "empty_ref")
#: A formula stands for a function that it matches this closely, as one in float32 does.
_SAME_FORMULA = 1e-5

_agreements: WeakKeyDictionary[Jaxpr, bool] = WeakKeyDictionary()


class Data:
    """A concrete array, which gets nodes only if a rule needs them."""

    __slots__ = ("array", "nodes")

    def __init__(self, array: Any) -> None:
        self.array = array
        self.nodes: Ints | None = None


Value = Ints | Data


def largest_equation(variables: int) -> int:
    """The most scalar operations in one equation. Beyond this, XLA's vector code is quicker."""
    return min(60_000 + 30 * variables, MOST_NODES // 8)


def _is_real(atom: Any) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _is_half(atom: Any) -> bool:
    """Whether a value has so few digits that its rounding is a part of the model."""
    return bool(atom.aval.dtype == np.float16)


def _is_bits(value: Value) -> bool:
    """Whether a value is such as random bits, whose products a float64 would round."""
    array = np.asarray(value.array) if isinstance(value, Data) else value
    return array.dtype.kind == "u" and bool((array >> 26).any())


def _length(jaxpr: Any) -> int:
    """How many equations a jaxpr has, with its calls and scans written out."""
    return sum(
        eqn.params.get("length", 1) * _length(_calls.body(eqn))
        if eqn.primitive.name == "scan" or eqn.primitive.name in _calls.CALLS
        else 1
        for eqn in jaxpr.eqns
    )


class Interpreter:
    """Lowers jaxprs. It never refuses one: what has no place on the tape gives opaque nodes."""

    def __init__(self, builder: Builder, largest: int) -> None:
        self._builder, self.matrix_calls = builder, MatrixCalls(builder)
        # A derivative is a few times its function, which has been found small enough.
        slack = 8 if builder.derivative else 1
        self._largest = largest * min(slack, 2)
        self._last_node = builder.count + slack * min(_LARGE_EQUATIONS * largest, MOST_NODES // 4)
        self._longest_scan = slack * LONGEST_SCAN
        self._most_copied = slack * _MOST_COPIED
        self._signs = Signs()
        #: Whether the equations at hand are compiled together, even in a call without `jit`.
        self._is_compiled = False

    def flat(self, jaxpr: ClosedJaxpr, inputs: Sequence[Value]) -> Ints:
        """The nodes of all outputs, end to end."""
        builder = self._builder
        if builder.has_signs or not builder.derivative:
            self._signs.follow(jaxpr.jaxpr, [False] * len(jaxpr.out_avals))
        try:
            outputs = [self._nodes(value).reshape(-1) for value in self._run(jaxpr, inputs)]
        finally:
            builder.is_signed = False
        return np.concatenate([np.empty(0, np.int64), *outputs])

    def _run(self, closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values: dict[Any, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
        values.update(zip(jaxpr.constvars, map(Data, closed.consts), strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [Data(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

        builder, was_signed, is_compiled = self._builder, self._builder.is_signed, self._is_compiled
        for eqn in jaxpr.eqns:
            builder.clock.check()
            builder.is_signed = not self._signs.seen.isdisjoint(eqn.outvars)
            builder.is_signed &= not (is_compiled and adds_zero(eqn))
            self._is_compiled = is_compiled or eqn.primitive.name in ("jit", "cond", "scan")
            operands = read(eqn.invars)
            if eqn.effects or eqn.primitive.name in _NEW_REFERENCES:
                pairs = zip(eqn.invars, operands, strict=True)
                cells = [a for a, v in pairs if _calls.is_reference(a) and not isinstance(v, Data)]
                if cells or eqn.primitive.name in _NEW_REFERENCES:
                    node = through_references(
                        builder, [v for v in operands if not isinstance(v, Data)]
                    )
                    for atom in (*cells, *eqn.outvars):
                        values[atom] = np.broadcast_to(node, atom.aval.shape)
                    continue
            if eqn.outvars:
                values.update(zip(eqn.outvars, self._equation(eqn, operands), strict=True))
        builder.is_signed, self._is_compiled = was_signed, is_compiled
        return read(jaxpr.outvars)

    def _nodes(self, value: Value) -> Ints:
        if not isinstance(value, Data):
            return value
        if value.nodes is None:
            value.nodes = self._builder.constants(value.array)
        return value.nodes

    def _equation(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if function := _calls.linalg_name(eqn):
            return self._linalg(eqn, function, operands)
        if _reads.is_as_int32(eqn):
            with suppress(Unsupported):
                return [wrap_around(self._builder, self._nodes(operands[0]), np.int32)]
        if name in _calls.CALLS:
            return self._run(_calls.body(eqn), operands)
        if _calls.is_shorthand(eqn):
            body = _written_out(eqn)
            self._signs.follow(body.jaxpr, [v in self._signs.seen for v in eqn.outvars])
            return self._run(body, operands)
        small = self._cost(eqn, operands) <= self._largest
        small = small and self._builder.count < self._last_node
        try:
            if name in _calls.CUSTOM:
                return self._custom(eqn, operands, small)
            if not all(map(_is_real, (*eqn.invars, *eqn.outvars))) or any(map(_is_bits, operands)):
                raise Unsupported
            if name == "cond":
                return self._cond(eqn, operands)
            if name == "scan" and small:
                return self._scan(eqn, operands)
            if name in _calls.RULES and small:
                return self._apply(eqn, operands)
        except Unsupported:
            pass
        is_fixed = all(isinstance(v, Data) or self._builder.is_fixed(v) for v in operands)
        if is_fixed and name != "custom_lin":  # a reverse rule in forward mode, which cannot run
            return self._evaluate(eqn, operands)
        nodes = [None if isinstance(value, Data) else value for value in operands]
        results = stand_ins(self._builder, eqn, nodes, small)
        return self._noting(eqn, operands, results) if name in ("eigh", "cholesky") else results

    def _linalg(self, eqn: JaxprEqn, function: str, operands: list[Value]) -> Sequence[Value]:
        causes, known = self._builder.causes, len(self._builder.causes)
        results = self._run(_calls.body(eqn), operands)
        if len(causes) == known:
            return results
        causes.update(dict.fromkeys(islice(reversed(causes), len(causes) - known), function))
        return self._noting(eqn, operands, results)

    def _noting(
        self, eqn: JaxprEqn, operands: list[Value], results: Sequence[Value]
    ) -> Sequence[Value]:
        if self._builder.derivative or self._builder.in_stencil:
            return results
        nodes = (list(map(self._nodes, values)) for values in (operands, results))
        return self.matrix_calls.noting(eqn, *nodes)

    def _cost(self, eqn: JaxprEqn, operands: list[Value]) -> float:
        """About how many scalar operations an equation takes."""
        sizes = [getattr(atom.aval, "size", 1) for atom in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive.name in _moves.RULES:
            return _ZERO_COST * max(sizes)
        if eqn.primitive.name != "dot_general":
            return max(sizes)
        shape = eqn.invars[0].aval.shape  # type: ignore[attr-defined]
        terms = sizes[-1] * math.prod(shape[k] for k in eqn.params["dimension_numbers"][0][0])
        if terms <= self._largest:
            return terms
        filled = [np.count_nonzero(v.array) / v.array.size for v in operands if isinstance(v, Data)]
        return terms * max(min(filled, default=1), _ZERO_COST)

    def _apply(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        builder = self._builder
        if any(map(_is_half, eqn.outvars)) and eqn.primitive.name not in _moves.RULES:
            raise Unsupported
        ends_signed = builder.is_signed and gives_plus_zero(eqn)
        builder.is_signed &= not ends_signed
        results = _calls.RULES[eqn.primitive.name](builder, eqn, *map(self._nodes, operands))
        if ends_signed:
            builder.is_signed = True
            results = builder.emit(Op.ADD, results, ZERO)
        if not eqn.primitive.multiple_results:
            results = [results]
        return [
            self._as(out.aval, np.asarray(nodes))
            for out, nodes in zip(eqn.outvars, results, strict=True)
        ]

    def _as(self, aval: Any, nodes: Ints) -> Ints:
        """Give a result its shape, and round float32 constants as the user's function does."""
        builder = self._builder
        if aval.dtype.kind == "f" and aval.dtype.itemsize < 8:
            rounded = builder.constants(builder.nodes.value[nodes].astype(aval.dtype))
            nodes = np.where(builder.is_constant(nodes), rounded, nodes)
        return nodes.reshape(aval.shape)

    def _evaluate(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Have JAX compute an equation that does not depend on x. This costs an XLA compile."""
        arrays = [
            np.asarray(self._builder.values(value)).astype(atom.aval.dtype)  # type: ignore[attr-defined]
            if not isinstance(value, Data)
            else value.array
            for atom, value in zip(eqn.invars, operands, strict=True)
        ]
        with eagerly():
            results = _calls.bind(eqn, eqn.params, *arrays)
        return [
            Data(np.asarray(result) if _is_real(out) else result)
            for out, result in zip(eqn.outvars, results, strict=True)
        ]

    def _custom(self, eqn: JaxprEqn, operands: list[Value], small: bool) -> Sequence[Value]:
        name = _calls.library_name(eqn)
        if name in FORMULAS and small and _is_formula(eqn, FORMULAS[name], self._builder.clock):
            return [FORMULAS[name](self._builder, *map(self._nodes, operands))]
        if name is None and not self._builder.derivative and not _calls.rule_gives_way(eqn):
            raise Unsupported
        return self._run(_calls.body(eqn), operands)

    def _cond(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        builder, branches, which = self._builder, eqn.params["branches"], self._nodes(operands[0])
        if builder.is_constant(which):
            index = min(max(int(builder.values(which)), 0), len(branches) - 1)
            return self._run(branches[index], operands[1:])
        results = [map(self._nodes, self._run(branch, operands[1:])) for branch in branches]
        return [choose(builder, which, cases) for cases in zip(*results, strict=True)]

    def _scan(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        step, length = eqn.params["jaxpr"], eqn.params["length"]
        fixed, carried = _calls.scan_inputs(eqn)
        builder, equations = self._builder, length * _length(step)
        is_long = equations > self._longest_scan
        stencil = self._stencil(eqn, operands[:fixed]) if equations > _SHORT_SCAN else None
        if stencil is None and is_long:
            raise Unsupported
        builder.has_long_scan |= stencil is not None
        first = builder.count
        carry = operands[fixed : fixed + carried]
        inputs = [self._nodes(value) for value in operands[fixed + carried :]]
        outputs = [np.empty(out.aval.shape, np.int64) for out in eqn.outvars[carried:]]  # type: ignore[attr-defined]
        for k in reversed(range(length)) if eqn.params["reverse"] else range(length):
            changing = [*carry, *(a[k, ...] for a in inputs)]
            results: Sequence[Value]
            if stencil is None:
                results = self._run(step, [*operands[:fixed], *changing])
            else:
                results = stencil(list(map(self._nodes, changing)))
                if builder.count > self._last_node or (
                    is_long and builder.count - first > self._most_copied
                ):
                    raise Unsupported
            carry = list(results[:carried])
            for output, result in zip(outputs, results[carried:], strict=True):
                output[k] = self._nodes(result)
        return [*carry, *outputs]

    def _stencil(self, eqn: JaxprEqn, fixed: list[Value]) -> Stencil | None:
        """None if the step needs what only its real operands can tell, or has no tape at all."""
        builder, step = self._builder, eqn.params["jaxpr"]
        if not 1 < eqn.params["length"] <= _MOST_STEPS or _has_narrow_floats(step.jaxpr):
            return None
        if "while" in _calls.primitives(step.jaxpr):
            return None

        def lower(changing: list[Ints]) -> list[Ints]:
            return list(map(self._nodes, self._run(step, [*fixed, *changing])))

        outer, builder.in_stencil = builder.in_stencil, True
        try:
            stencil = Stencil(builder, [aval.shape for aval in step.in_avals[len(fixed) :]], lower)
        finally:
            builder.in_stencil = outer
        is_slow = len(stencil) * eqn.params["length"] > _MOST_FOLDED
        return None if stencil.is_opaque or is_slow else stencil


def _has_narrow_floats(jaxpr: Any) -> bool:
    """Constants of such a type are rounded as they are lowered, which a stencil cannot do."""
    results = (out for eqn in _calls.equations(jaxpr) for out in eqn.outvars)
    return any(_calls.is_float(out) and out.aval.dtype.itemsize < 8 for out in results)  # type: ignore[attr-defined]


def _is_formula(eqn: JaxprEqn, formula: Callable[..., Ints], clock: Clock) -> bool:
    """Whether a function's body and its formula agree at a point whose entries all differ.

    A function keeps its name under `vmap`, which may pair its operands' entries otherwise. And
    another release of JAX may give the name to another function.
    """
    body = _calls.body(eqn)
    if body.jaxpr not in _agreements:
        builder, random = Builder(clock), np.random.default_rng(0)
        point = [builder.constants(random.uniform(0.5, 2.0, a.shape)) for a in body.in_avals]
        try:
            theirs = builder.values(Interpreter(builder, MOST_NODES).flat(body, point))
            ours = builder.values(formula(builder, *point))
            is_shaped = [ours.shape] == [aval.shape for aval in body.out_avals]
            agrees = is_shaped and np.allclose(ours.ravel(), theirs, _SAME_FORMULA, _SAME_FORMULA)
        except (TypeError, ValueError, Unsupported):  # other operands, or other shapes
            agrees = False
        _agreements[body.jaxpr] = agrees
    return _agreements[body.jaxpr]


def _written_out(eqn: JaxprEqn) -> ClosedJaxpr:
    return trace(partial(eqn.primitive.to_lojax, **eqn.params), [a.aval for a in eqn.invars])
