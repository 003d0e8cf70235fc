"""`solution_map`: a solve as a JAX function of `args`."""

import copy
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from bbbx.api._sensitivity import Sensitivity
from bbbx.api._solve import check_forwarded, solve
from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError, UndefinedObjective
from bbbx.base._fork import require_xla
from bbbx.compiled._deadline import Clock
from bbbx.parallel._processes import check_workers, map_tasks
from bbbx.plugins._registry import GROUPS, resolve
from bbbx.problem._arguments import Signature, Slot, has_tables, is_same, separate
from bbbx.problem._functions import ProblemFunctions
from bbbx.problem._instance import instantiate
from bbbx.problem._problem import Problem, layout_of
from bbbx.problem._retrace import traced_for
from bbbx.problem._tables import Tables
from bbbx.result._values import Status, StoppedBy

Varied = tuple[int, ...]  # the leaves of `args` to differentiate in

_WIDE = {"f": np.float64, "i": np.int64}

# JAX may run callbacks on several threads at once, and a problem's tapes are not re-entrant.
_ONE_AT_A_TIME = threading.RLock()


def solution_map(problem: Problem, **options: Any) -> Callable[..., tuple[Any, Any]]:
    """Return the function `(*args) -> (x, fun)` that solves the problem, for JAX to transform.

    It works under `jit` and `vmap`. `grad` and `jacfwd` differentiate through the KKT conditions,
    with the integer variables held. Where there is no solution, x and fun are NaN. `options` go to
    `solve`, except that `workers` or `executor` share out the elements of a batch.

    The functions are traced once, at the first call. Only `args` can change after that.
    """
    host = _Host(problem, options)

    @jax.custom_jvp
    def solved(*leaves: Any) -> Any:
        return _call(host, leaves, ())[:, 0]

    def linearised(leaves: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        varied = tuple(
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        )
        # The Jacobian is found in float64 on the host. Only this product is left to JAX, which
        # can therefore transpose it for reverse mode.
        table = _call(host, leaves, varied)
        direction = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(tangents[i]) for i in varied)])
        return table[:, 0], jnp.matmul(table[:, 1:], direction, precision="highest")

    solved.defjvp(linearised, symbolic_zeros=True)

    def solve_for(*args: Any) -> tuple[Any, Any]:
        require_xla()
        leaves = host.leaves(args)
        host.trace(leaves)
        solution = solved(*leaves)
        return host.layout.tree.fill(solution[:-1]), solution[-1]

    return solve_for


def _call(host: "_Host", leaves: Sequence[Any], varied: Varied) -> Any:
    """The host's table, in the program's own float type."""
    dtype = np.dtype(jnp.result_type(float))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        with jax.core.eval_context():
            return jnp.asarray(host.tables(varied, leaves), dtype)

    # Callbacks may run on a thread that does not share `jax.enable_x64`, and would there be cut
    # to 32 bits. So 64-bit values cross as pairs of words.
    def callback(*words: Any) -> Any:
        pairs = zip(map(np.array, words), kinds, strict=True)
        arrays = [part.view(kind)[..., 0] for part, kind in pairs]
        return _as_words(host.tables(varied, arrays).astype(dtype))

    @jax.custom_jvp
    def through_callback(*leaves: Any) -> Any:
        shape = jax.eval_shape(_as_words, jax.ShapeDtypeStruct(host.shape(varied), dtype))
        table = jax.pure_callback(
            callback, shape, *map(_as_words, leaves), vmap_method="expand_dims"
        )
        return table.view(dtype)[..., 0]

    @through_callback.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise InputError("solution_map has first derivatives only")

    leaves = [jnp.asarray(leaf) for leaf in leaves]
    kinds = [leaf.dtype for leaf in leaves]
    return through_callback(*leaves)


def _as_words(array: Any) -> Any:
    return array[..., None].view(np.uint32 if array.dtype.itemsize == 8 else array.dtype)


class _Host:
    """The part that runs outside JAX, in float64, here or in a worker."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"solution_map needs a bbbx.Problem, not a {type(problem).__name__}")
        self._workers, self._executor = options.pop("workers", None), options.pop("executor", None)
        check_workers(self._workers, self._executor)
        check_forwarded("solution_map", options, without=["args", "checkpoint", "retrace"])
        for kind in GROUPS:
            if options.get(kind) is not None:
                resolve(kind, options[kind], options.get(f"{kind}_options"))
        # A copy has traces of its own, so other solves of the problem do not change the map.
        self._problem = problem = copy.copy(problem)
        problem.variables = jax.tree.map(lambda variable: variable, problem.variables)
        self.layout, tables = layout_of(problem), Tables.ARRAYS
        if has_tables(problem.args):
            tables = self._traced(problem.args).signature.tables
        self._signature = separate(problem.args, tables)[0]
        self._solver = _Solver(problem, self._signature, options)

    def _traced(self, args: tuple[Any, ...]) -> ProblemFunctions:
        with _ONE_AT_A_TIME:
            return traced_for(self._problem, self.layout, args, retrace=False, clock=Clock())

    def trace(self, leaves: Sequence[Any]) -> None:
        """Call the user's functions now: JAX may run the solve on a thread of its own."""
        if self._executor is None:
            self._traced(self._signature.fill(leaves))

    def leaves(self, args: tuple[Any, ...]) -> list[Any]:
        """The arrays in `args`, which may come one by one or as a single tuple."""
        own = self._signature
        given, arrays = separate(args, own.tables)
        if given.structure != own.structure and len(args) == 1 and isinstance(args[0], tuple):
            given, arrays = separate(args[0], own.tables)
        if given.structure != own.structure or not all(map(_alike, given.leaves, own.leaves)):
            raise InputError(
                f"the args must be like the problem's own, {own.structure} with the shapes {own}, "
                f"but are {given.structure} with {given}. Pass arrays rather than lists, and use "
                "jax.vmap for a batch."
            )
        return [array if isinstance(array, jax.Array) else np.asarray(array) for array in arrays]

    def shape(self, varied: Varied) -> tuple[int, int]:
        slots = self._signature.slots
        return self.layout.tree.size + 1, 1 + sum(math.prod(slots[i].shape) for i in varied)

    def tables(self, varied: Varied, leaves: Sequence[Any]) -> Floats:
        """`_Solver.table` for each element of a batch, whose axes come first in every leaf."""
        pairs = list(zip(map(np.asarray, leaves), self._signature.slots, strict=True))
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - len(own.shape)] for a, own in pairs))
        spread = [np.broadcast_to(leaf, batch + own.shape) for leaf, own in pairs]
        elements = [[leaf[index] for leaf in spread] for index in np.ndindex(*batch)]
        # Each share is traced once by the worker that takes it.
        count = self._workers or ((os.cpu_count() or 1) if self._executor else 1)
        shares = [elements[start::count] for start in range(min(count, len(elements)))]
        task = functools.partial(self._solver.tables, varied, self.shape(varied))
        done = map_tasks(task, shares, workers=self._workers, executor=self._executor)
        tables = np.empty((len(elements), *self.shape(varied)))
        for start, share in enumerate(done):
            tables[start::count] = share
        return tables.reshape(*batch, *self.shape(varied))


def _alike(given: Any, own: Any) -> bool:
    if isinstance(given, Slot) and isinstance(own, Slot):
        return given.shape == own.shape
    return is_same(own, given)


class _Solver:
    """Solves for one `args` at a time. It can be sent to a worker."""

    def __init__(self, problem: Problem, signature: Signature, options: dict[str, Any]) -> None:
        self._problem, self._signature, self._options = problem, signature, options
        self._sensitivities: dict[tuple[Any, ...], Sensitivity] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Solver, (self._problem, self._signature, self._options)

    def tables(self, varied: Varied, shape: tuple[int, int], elements: list[list[Any]]) -> Floats:
        """For each element, x and fun in the first column and their derivatives in the others."""
        tables = np.full((len(elements), *shape), np.nan)
        with _ONE_AT_A_TIME:
            for table, leaves in zip(tables, elements, strict=True):
                self._fill(
                    table, varied, [np.array(leaf, _WIDE.get(leaf.dtype.kind)) for leaf in leaves]
                )
        return tables

    def _fill(self, table: Floats, varied: Varied, leaves: list[Any]) -> None:
        if any(np.isnan(leaf).any() for leaf in leaves):
            return
        args = self._signature.fill(leaves)
        try:
            result = solve(self._problem, args=args, retrace=False, **self._options)
        except UndefinedObjective:  # the rest of a batch goes on
            return
        if result.stopped_by is StoppedBy.INTERRUPT:
            raise KeyboardInterrupt
        if result.fun is None or result.status is Status.UNBOUNDED:
            return
        x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
        table[:, 0] = np.append(x, result.fun)
        if varied:
            point = layout_of(self._problem).flatten(result.x)
            slopes = self._sensitivity(varied, leaves)(point, leaves)
            table[:, 1:] = np.delete(slopes, np.s_[len(x) : len(point)], axis=0)
            table[-1, 1:] *= -1.0 if self._problem.maximize else 1.0

    def _sensitivity(self, varied: Varied, leaves: list[Any]) -> Sensitivity:
        key, fill = (varied, *(leaf.dtype for leaf in leaves)), self._signature.fill
        if key not in self._sensitivities:
            instance = instantiate(self._problem, fill(leaves), retrace=False)
            self._sensitivities[key] = Sensitivity(
                lambda x, leaves: instance.functions(x, fill(leaves)), instance.model, varied
            )
        return self._sensitivities[key]
