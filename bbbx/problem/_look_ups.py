"""Take the tables and curves out of a problem's functions, even of those that run through XLA."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._deadline import Clock
from bbbx.interval._perturbation import perturb
from bbbx.interval._sources import NONE, SEVERAL, sole_sources
from bbbx.model._look_ups import Curve, LookUps, Table
from bbbx.model._model import Model
from bbbx.problem._flat_model import flat_model
from bbbx.problem._functions import ProblemFunctions
from bbbx.problem._scaling import RowScaling
from bbbx.tracing.evaluators._compiler import Compiler
from bbbx.tracing.evaluators._plan import Plan
from bbbx.tracing.lowering import _calls, _reads
from bbbx.tracing.lowering._float64 import eagerly
from bbbx.tracing.lowering._jaxpr import Slot, TracedFunction, pieces
from bbbx.tracing.lowering._reads import Read, ReadKind
from bbbx.tracing.lowering._rounding import rounding_of

_MOST_VALUES = 2_000_000  # in all tables together
_MOST_CURVES = 5_000

#: The number of each read that is taken out, with its shape.
Taken = tuple[tuple[int, tuple[int, ...]], ...]
#: The share by which `interp` may differ from our reading of it, and the same for float32 values.
_SAME_CURVE, _SAME_IN_FLOAT32 = 1e-9, 2e-7

#: The knots, values and end slopes of a curve.
Shape = tuple[Floats, Floats, tuple[float, float]]


class _Tables(NamedTuple):
    taken: Taken
    indices: Ints  # the variable behind each of their entries
    values: Floats  # an entry's row runs from the index's lower bound, and then stays


class LookUpFinder:
    """A table is taken out if each of its entries depends on one integer variable at most."""

    def __init__(
        self,
        functions: ProblemFunctions,
        args: list[np.ndarray],
        model: Model,
        scaling: RowScaling,
        clock: Clock,
    ) -> None:
        self._functions, self._args, self._model, self._clock = functions, args, model, clock
        self._trace, self._widths = functions.trace, model.upper - model.lower
        self._scaling = scaling

    def as_variables(self, with_curves: bool, spare: int = 0) -> LookUps | None:
        """The model with a variable for each entry that is read, or None if there is none.

        It ends in `spare` more variables, which no function reads.
        """
        (taken, indices, values), model = self._tables, self._model
        bent, shapes = self._curves if with_curves else ((), [])
        if not taken and not bent:
            return None
        count, first = len(shapes), model.size + len(indices)
        source = partial(_with_inputs, self._trace, taken, bent)
        free = np.full(2 * count + spare, np.inf)
        wider = self._compile(
            ("variables", taken, bent),
            source,
            np.concatenate([model.lower, values.min(axis=1), -free]),
            np.concatenate([model.upper, values.max(axis=1), free]),
            added=count,
        )
        tables = [
            Table(variable, index, row[: int(self._widths[index]) + 1])
            for variable, index, row in zip(
                range(model.size, first), indices.tolist(), values, strict=True
            )
            if row.min() < row.max()
        ]
        rows = np.argsort(wider.origin)[model.rows :].tolist()
        curves = [
            Curve(first + k, first + count + k, rows[k], *shape) for k, shape in enumerate(shapes)
        ]
        origin = np.where(wider.origin < model.rows, wider.origin, -1)
        return LookUps(replace(wider, origin=origin), tables, curves)

    def with_slopes(self) -> Model | None:
        """The model with a smooth curve through each table, on which it has the same values."""
        (taken, indices, values), model = self._tables, self._model
        if not taken:
            return None
        from scipy.interpolate import PchipInterpolator

        cubics = np.zeros((*values.shape, 4))
        cubics[..., 3] = values
        for width in np.unique(self._widths[indices]).astype(int).tolist():
            if width:
                alike, places = self._widths[indices] == width, np.arange(width + 1)
                curve = PchipInterpolator(places, values[alike, : width + 1].T)
                cubics[alike, :width] = curve.c.T
                cubics[alike, width, 2] = curve(width, 1)
        source = partial(_with_cubics, self._trace, taken, indices)
        key, data = ("slopes", taken, indices.tobytes()), [model.lower[indices], cubics]
        return self._compile(key, source, model.lower, model.upper, data=data)

    def _compile(
        self,
        key: tuple[Any, ...],
        source: Any,
        lower: Floats,
        upper: Floats,
        added: int = 0,
        data: Sequence[Floats] = (),
    ) -> Model:
        """The model of a function of x, a vector of any new variables, args and more data."""
        trace, known, new = self._trace, self._functions.rewritten, len(lower) - self._model.size
        slots = [Slot(array.shape, array.dtype) for array in data]
        if (key := (*key, new, *slots)) not in known:
            shapes = [*trace.input_shapes, (new,)] if new else trace.input_shapes
            known[key] = Compiler(TracedFunction(source, shapes, [*trace.slots, *slots]), peel=True)
        integer = np.append(self._model.integer, np.zeros(new, bool))
        compiled = known[key].bind([*self._args, *data], (lower, upper), integer, self._clock)
        model = flat_model(self._functions, self._args, compiled, lower, upper, integer, str, added)
        return self._scaling.apply(model)

    @cached_property
    def _tables(self) -> _Tables:
        nothing = _Tables((), np.zeros(0, np.int64), np.zeros((0, 1)))
        if self._functions.is_fixed or not _reads.may_read(self._trace.jaxpr):
            return nothing
        taken, indices = self._indices()
        if not taken:
            return nothing
        points = self._points(indices)
        source = partial(_table_entries, self._trace, taken)
        with eagerly():
            values = np.array(jax.jit(jax.vmap(source, (0, None)))(points, self._args)).T
        return _Tables(taken, indices, values) if np.isfinite(values).all() else nothing

    def _points(self, indices: Ints) -> Floats:
        """Points at which all these variables run through their values together."""
        model, is_index = self._model, np.isin(np.arange(self._model.size), indices)
        steps = np.arange(self._widths[indices].max() + 1)[:, None]
        rising = np.minimum(model.lower + steps, model.upper)
        return np.where(is_index, rising, np.clip(0.0, model.lower, model.upper))

    def _indices(self) -> tuple[Taken, Ints]:
        """The tables that can be taken out, and the variable behind each of their entries."""
        trace, model, none = self._trace, self._model, np.zeros(0, np.int64)
        found: dict[int, tuple[int, ...]] = {}
        outline = TracedFunction(partial(_outline, trace, found), trace.input_shapes, trace.slots)
        if not outline.functions:
            return (), none
        plan = Plan(outline, self._args, (model.lower, model.upper), self._clock)
        known = np.flatnonzero(~plan.opaque)
        program = plan.values(known).bind(plan.parameters(self._args))
        is_index = model.integer & (self._widths * outline.functions < _MOST_VALUES)
        sources = np.full(outline.functions, SEVERAL)
        sources[known] = sole_sources(program, np.where(is_index, np.arange(model.size), SEVERAL))[
            program.outputs
        ]
        usable = [
            (read, np.where(part == NONE, part.max(), part).ravel())
            for read, part in zip(found.items(), pieces(sources, [*found.values()]), strict=True)
            if part.size and part.min() >= NONE and part.max() > NONE
        ]
        indices = np.concatenate([none, *(part for _, part in usable)])
        rounded = rounding_of(outline).in_constant
        perturbed = perturb(program, model.lower, model.upper, model.integer, rounded)
        if usable and any(len(perturbed.undecided([x])) for x in self._points(indices)):
            return (), none  # a rounding may decide an index
        return tuple(read for read, _ in usable), indices

    @cached_property
    def _curves(self) -> tuple[Taken, list[Shape]]:
        taken, shapes = [], list[Shape]()
        for number, shape, found in _curves_in(self._trace, self._args):
            if len(shapes) + len(found) <= _MOST_CURVES:
                taken.append((number, shape))
                shapes += found
        return tuple(taken), shapes


def _outline(trace: TracedFunction, shapes: dict[int, tuple[int, ...]], *arrays: Any) -> list[Any]:
    """An outline of each table's result. Their shapes are noted."""
    tables = [
        read
        for read in _reads.all_reads(trace, arrays, outline=True)
        if read.kind is ReadKind.TABLE
    ]
    shapes.update((read.number, read.result.shape) for read in tables)
    return [read.result.astype(float) for read in tables]


def _table_entries(trace: TracedFunction, taken: Taken, x: Any, args: list[Any]) -> Any:
    reads = _reads.all_reads(trace, [*pieces(x, trace.input_shapes), *args])
    return jnp.concatenate([reads[number].result.astype(float).ravel() for number, _ in taken])


def _with_inputs(trace: TracedFunction, tables: Taken, curves: Taken, *arrays: Any) -> list[Any]:
    """The functions of x, new variables and args, and then each curve's argument less its own."""
    count, numbers = len(trace.input_shapes), [number for number, _ in (*tables, *curves)]
    parts = pieces(arrays[count], [shape for _, shape in (*tables, *curves, *curves)])
    results = dict(zip(numbers, parts, strict=False))
    arguments = dict(zip(numbers[len(tables) :], parts[len(numbers) :], strict=True))
    equalities = []

    def replaced(read: Read) -> Any:
        if read.number in arguments:
            equalities.append(read.operands[0] - arguments[read.number])
        return results.get(read.number, read.result).astype(read.result.dtype)

    return [*_reads.evaluate(trace, [*arrays[:count], *arrays[count + 1 :]], replaced), *equalities]


def _with_cubics(trace: TracedFunction, tables: Taken, indices: Ints, *arrays: Any) -> list[Any]:
    """The functions of x, args, the indices' lower bounds, and a cubic from each value on."""
    count, (lower, cubics) = len(trace.input_shapes), arrays[-2:]
    place = jnp.concatenate([array.ravel() for array in arrays[:count]])[indices] - lower
    piece = jnp.clip(jnp.floor(place), 0, cubics.shape[1] - 1)
    a, b, c, d = cubics[np.arange(len(indices)), piece.astype(int)].T
    step = place - piece
    entries = ((a * step + b) * step + c) * step + d
    return _with_inputs(trace, tables, (), *arrays[:count], entries, *arrays[count:-2])


def _curves_in(
    trace: TracedFunction, args: list[np.ndarray]
) -> Iterator[tuple[int, tuple[int, ...], list[Shape]]]:
    """For each `jnp.interp` that is understood: its number among the reads, shape, and curves.

    Under `vmap` the knots and values have leading axes, which are taken to be the argument's. That
    reading, and what happens beyond the knots, are held against the call itself.
    """
    reads: list[Read] = []

    def data_of_reads(x: Any, args: list[Any]) -> list[Any]:
        found = _reads.all_reads(trace, [*pieces(x, trace.input_shapes), *args])
        reads.extend(read for read in found if read.kind is ReadKind.CURVE and _is_plain(read))
        return [read.operands[1:] for read in reads]

    with eagerly():
        tables = jax.jit(data_of_reads)(np.zeros(trace.size), args)
    compiled = cache(lambda body: jax.jit(jax.vmap(jaxpr_as_fun(body), (-1, None, None), -1)))
    for read, data in zip(reads, tables, strict=True):
        shape = read.result.shape
        knots, values = (_for_each_entry(np.asarray(array, float), shape) for array in data)
        span, between = knots[:, -1:] - knots[:, :1], (2 * knots[:, 1:] + knots[:, :-1]) / 3
        places = np.hstack([knots[:, :1] - span, between, knots[:, -1:] + span])
        with eagerly():
            (given,) = compiled(_calls.body(read.eqn))(places.reshape(*shape, -1), *data)
        rows = zip(knots, values, places, np.asarray(given).reshape(places.shape), strict=True)
        share = _SAME_IN_FLOAT32 if data[1].dtype == np.float32 else _SAME_CURVE
        if len(found := [curve for row in rows if (curve := _shape(*row, share))]) == len(knots):
            yield read.number, shape, found


def _is_plain(read: Read) -> bool:
    types: list[Any] = [atom.aval for atom in read.eqn.invars]
    argument, *data = types
    shape, length = argument.shape, data[0].shape[-1]
    is_aligned = all(a.shape == (*shape[: a.ndim - 1], length) for a in data)
    is_real = argument.dtype == read.result.dtype == np.float64
    return is_aligned and is_real and read.result.shape == shape and length > 1 and 0 not in shape


def _for_each_entry(array: Floats, shape: tuple[int, ...]) -> Floats:
    spread = np.expand_dims(array, tuple(range(array.ndim - 1, len(shape))))
    return np.broadcast_to(spread, (*shape, array.shape[-1])).reshape(-1, array.shape[-1])


def _shape(
    knots: Floats, values: Floats, places: Floats, results: Floats, share: float
) -> Shape | None:
    """The curve, if it gives these results. It is flat beyond its knots, or goes straight on."""
    if not (np.isfinite([knots, values]).all() and (np.diff(knots) > 0.0).all()):
        return None
    allowed, slopes = share * np.ptp(values), np.diff(values) / np.diff(knots)
    expected, ends = np.interp(places, knots, values), []
    for end in (0, -1):
        ends.append(0.0 if results[end] == values[end] else float(slopes[end]))
        expected[end] += ends[-1] * (places[end] - knots[end])
    if not np.allclose(results, expected, rtol=share, atol=allowed):
        return None
    return knots, values, (ends[0], ends[1])
