"""The trace that a solve uses: a new one, or an earlier one with all that was built on it.

What a Python function reads cannot be told without calling it. So the functions are traced for each
solve, which is quick, and the slow work on an earlier trace is kept if the two are the same.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._errors import InputError
from bbbx.compiled._deadline import Clock
from bbbx.problem._arguments import Signature, has_tables, separate, signatures
from bbbx.problem._functions import ProblemFunctions
from bbbx.problem._layout import Layout
from bbbx.problem._problem import Problem, as_arguments, traces_of
from bbbx.problem._tables import Tables, require_same_methods
from bbbx.tracing.lowering._float64 import float64

#: How many signatures of args a problem keeps its trace for.
_KEPT_TRACES = 8


def traced_for(
    problem: Problem, layout: Layout, args: tuple[Any, ...], retrace: bool, clock: Clock
) -> ProblemFunctions:
    """Without `retrace`, the caller vouches that the functions have not changed."""
    known, ways = traces_of(problem), signatures(args)
    earlier = next((t for t in known if any(t.serves(layout, way) for way in ways)), None)
    if earlier is not None:
        if earlier.is_fixed or not retrace:
            return earlier
        # It is in doubt until it is confirmed, even if this solve ends before that.
        known[:] = [other for other in known if other is not earlier]
        ways = [earlier.signature, *(w for w in ways if w.tables is not earlier.signature.tables)]
    functions = _first_that_traces(problem, layout, args, ways, clock)
    if earlier is not None and functions.signature is ways[0] and earlier.stands_for(functions):
        functions = earlier
    known[:] = [functions, *known][:_KEPT_TRACES]
    return functions


def _first_that_traces(
    problem: Problem, layout: Layout, args: tuple[Any, ...], ways: list[Signature], clock: Clock
) -> ProblemFunctions:
    failures = []
    for signature in ways:
        clock.check()
        try:
            functions = ProblemFunctions(problem, layout, signature)
            if has_tables(args) and signature.tables is not Tables.UNCHANGED:
                parts = filter(None, (problem.objective, problem.inequalities, problem.equalities))
                point = layout.unflatten(layout.nearest(np.zeros(layout.size)))
                with float64():
                    given = jax.tree.map(jnp.asarray, point)
                    require_same_methods(parts, given, args, signature.tables)
            return functions
        except InputError as error:
            failures.append(error)
    raise _explained(problem, ways, failures) from failures[0].__cause__


def _explained(problem: Problem, ways: list[Signature], failures: list[InputError]) -> InputError:
    if len(set(map(str, failures))) > 1:
        tried = (f"\n- {w.tables.value}, {error}" for w, error in zip(ways, failures, strict=True))
        return InputError(
            "the functions take the pandas objects in args in none of these ways. Pass arrays, "
            f'such as frame["c"].to_numpy().{"".join(tried)}'
        )
    own = separate(as_arguments(problem.args), ways[0].tables)[0]
    if own.leaves and str(own) != str(ways[0]):
        return InputError(
            f"args have the shapes {ways[0]}, but the problem's own have {own}: {failures[0]}"
        )
    return failures[0]
