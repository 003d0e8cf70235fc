"""Find a NaN or an infinity in the data that leaves a function without a value, and name it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import InputError, UndefinedObjective
from bbbx.interval._sizes import values_at
from bbbx.model._model import Model
from bbbx.model._tape_evaluator import FINITE, NAN, possible_values
from bbbx.problem._arguments import Signature
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import Slot, TracedFunction, interpret, only, pieces, retraced

_NAMED = 3  # data, at most, in a message
_SAMPLES = 32
#: The operands by which each of these primitives chooses among the others.
_CHOOSING = {
    **dict.fromkeys(("select_n", "cond"), slice(1)),
    **dict.fromkeys(("gather", "dynamic_slice", "dynamic_update_slice", "scatter"), slice(1, None)),
}
_VARIES, _SPOILED = 1, 2
_CURE = "Put a finite number in its place, or leave the term out with jnp.where."


def _is_bad(value: Any) -> bool:
    is_array = isinstance(value, float | np.ndarray | np.generic | jax.Array)
    is_float = is_array and getattr(getattr(value, "dtype", np.dtype(float)), "kind", "") == "f"
    return is_float and not np.isfinite(np.asarray(value)).all()


def _is_library_call(eqn: JaxprEqn) -> bool:
    """The infinities in JAX's own functions are no data."""
    return _calls.is_call(eqn) and (_calls.is_solver(eqn) or not _has_users_code(eqn))


def _has_users_code(eqn: JaxprEqn) -> bool:
    return any(
        not _calls.is_in_jax(inner) or any(map(_has_users_code, inner.eqns))
        for inner in jaxprs_in_params(eqn.params)
    )


def _closed_jaxprs(eqn: JaxprEqn) -> Iterator[ClosedJaxpr]:
    for value in eqn.params.values():
        for part in value if isinstance(value, tuple) else [value]:
            if hasattr(part, "eqns"):
                yield _calls.closed(part)


def _is_idle(eqn: JaxprEqn, atom: Any) -> bool:
    """Whether an operand is a number that is only compared, or at which an extreme starts."""
    if not isinstance(atom, Literal) or np.ndim(atom.val):
        return False
    start = {"max": -np.inf, "min": np.inf}.get(eqn.primitive.name)
    return bool(atom.val == start) or not any(map(_calls.is_float, eqn.outvars))


def _bad_reads(closed: ClosedJaxpr, given: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """The atoms that a jaxpr reads and whose values are not finite, with those values."""
    jaxpr = closed.jaxpr
    given = given | dict(zip(jaxpr.constvars, closed.consts, strict=True))
    operands = (a for eqn in jaxpr.eqns for a in eqn.invars if not _is_idle(eqn, a))
    for atom in (*operands, *jaxpr.outvars):
        value = atom.val if isinstance(atom, Literal) else given.pop(atom, None)
        if _is_bad(value):
            yield atom, value
    for eqn in jaxpr.eqns:
        if not _is_library_call(eqn):
            for inner in _closed_jaxprs(eqn):
                yield from _bad_reads(inner, {})


def _phrase(value: Any, argument: str | None) -> str:
    array = np.asarray(value)
    places = np.argwhere(~np.isfinite(array))
    index = places[0].tolist()
    number, more = array[tuple(index)], f" (and {len(places) - 1} more)" * (len(places) > 1)
    if argument is not None:
        return f"{number} at {argument}{index or ''}{more}"
    if not index:
        return f"the constant {number}"
    return f"{number} at {index}{more} of a closed-over array of shape {array.shape}"


class BadData:
    """What a trace reads that is NaN or infinite."""

    def __init__(self, trace: TracedFunction, signature: Signature) -> None:
        self._trace, self._signature = trace, signature

    def named(self, function: int, args: Sequence[np.ndarray]) -> str:
        """Those that a function reads, in words; "" if there are none."""
        trace, (structure, leaves, _) = self._trace, self._signature
        closed = only(trace.jaxpr, trace.holding(np.array([function])))
        inputs = closed.jaxpr.invars[len(trace.input_shapes) :]
        numbered = jax.tree_util.tree_leaves_with_path(structure.unflatten(range(len(leaves))))
        paths = [path for path, k in numbered if isinstance(leaves[k], Slot)]
        names = {v: "args" + jax.tree_util.keystr(p) for v, p in zip(inputs, paths, strict=True)}
        found = _bad_reads(closed, dict(zip(inputs, args, strict=True)))
        phrases = {
            _phrase(value, None if isinstance(atom, Literal) else names.get(atom)): None
            for atom, value in sorted(found, key=lambda read: isinstance(read[0], Literal))
        }
        return ", and ".join(list(phrases)[:_NAMED])

    def refuse(
        self, model: Model, functions: Ints, args: Sequence[np.ndarray], name: Callable[[int], str]
    ) -> None:
        """Raise if the objective is nowhere finite, or if they leave a constraint always NaN.

        Either would pass for a proof that no point is feasible. The model evaluates `functions`.
        """
        program = model.evaluator.value_program
        if program.callback:
            undefined = self._undefined_in_xla(model, functions, args)
        else:
            possible = possible_values(program)
            undefined = np.where(functions == 0, possible & FINITE == 0, possible == NAN)
        for function in functions[undefined].tolist():
            data = self.named(function, args)
            if function and data:
                raise InputError(
                    f"the constraint {name(function)} is NaN at every point: it reads {data}. "
                    f"{_CURE}"
                )
            if data:
                raise UndefinedObjective(
                    f"the objective is NaN or infinite at every point: it reads {data}. {_CURE}"
                )
            if not function:
                raise UndefinedObjective(
                    "the objective is NaN or infinite at every point, because a number that it "
                    "computes from its data alone is. Look for a division by 0, or for the "
                    "logarithm or root of a number that has none."
                )

    @cached_property
    def _has_bad_constants(self) -> bool:
        return next(_bad_reads(self._trace.jaxpr, {}), None) is not None

    def _undefined_in_xla(self, model: Model, functions: Ints, args: Sequence[np.ndarray]) -> Mask:
        """The functions that such a datum reaches past every choice that x makes, that have no
        value at any of some points, and that get one if the datum is finite."""
        trace = self._trace
        if not (self._has_bad_constants or any(map(_is_bad, args))):
            return np.zeros(len(functions), bool)
        inputs = [_VARIES] * len(trace.input_shapes) + list(map(_mark, args))
        marks = interpret(trace.jaxpr, inputs, _spread, _mark)
        sizes = [int(np.prod(shape)) for shape in trace.output_shapes]
        undefined = (np.repeat(marks, sizes) & _SPOILED != 0)[functions]

        def has_none(values: Floats) -> Mask:
            return np.where(functions == 0, ~np.isfinite(values), np.isnan(values))

        points = _samples(model)
        for x in points:
            if not undefined.any():
                return undefined
            undefined &= has_none(values_at(model, x))
        with eagerly():
            run, given = jax.jit(partial(_mended, trace.jaxpr)), list(map(_mend, args))
            outputs = (run(*pieces(x, trace.input_shapes), *given) for x in points)
            values = np.array([np.concatenate(list(map(np.ravel, out))) for out in outputs])
        return undefined & ~has_none(values[:, functions]).all(axis=0)


def _samples(model: Model) -> Floats:
    centre = np.clip(0.0, model.lower, model.upper)
    low, high = np.maximum(model.lower, centre - 10.0), np.minimum(model.upper, centre + 10.0)
    shares = np.random.default_rng(0).random((_SAMPLES, model.size))
    shares[-2:] = [[0.0], [1.0]]
    points = low + (high - low) * shares
    return np.where(model.integer, np.rint(points), points)


def _mark(value: Any) -> int:
    return _SPOILED * _is_bad(value)


def _spread(eqn: JaxprEqn, marks: list[int]) -> list[int]:
    name, mark = eqn.primitive.name, int(np.bitwise_or.reduce([0, *marks]))
    inner = [] if _calls.is_solver(eqn) else list(_closed_jaxprs(eqn))
    if name in _CHOOSING and any(m & _VARIES for m in marks[_CHOOSING[name]]):
        mark = _VARIES
    elif inner and _calls.is_call(eqn):
        datum = (lambda _: 0) if _is_library_call(eqn) else _mark
        return interpret(inner[0], marks, _spread, datum)
    elif inner and name in _calls.CONTROL:
        bodies = [eqn.params["body_jaxpr"]] if name == "while" else inner
        given = [m | mark & _VARIES for m in marks[len(marks) - len(bodies[0].in_avals) :]]
        results = [m for body in bodies for m in interpret(body, given, _spread, _mark)]
        mark = int(np.bitwise_or.reduce([mark & _VARIES, *results]))
    return [mark if _calls.is_float(out) else mark & _VARIES for out in eqn.outvars]


def _mend(value: Any) -> Any:
    if not _is_bad(value):
        return value
    array = np.asarray(value)
    return np.where(np.isfinite(array), array, array.dtype.type(1))


def _mended(closed: ClosedJaxpr, *inputs: Any) -> list[Any]:
    """A jaxpr's results, with 1 in place of each such datum."""

    def equation(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if _calls.is_call(eqn) and not _is_library_call(eqn):
            return _mended(_calls.body(eqn), *operands)
        is_control = eqn.primitive.name in _calls.CONTROL
        params = retraced(eqn, lambda inner: partial(_mended, inner)) if is_control else eqn.params
        return _calls.bind(eqn, params, *operands)

    return interpret(closed, inputs, equation, _mend)
