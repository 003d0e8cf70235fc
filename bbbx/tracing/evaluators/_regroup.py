"""A short jaxpr for a function that was written entry by entry.

JAX takes about a millisecond to differentiate an equation, however small its arrays. A model with a
Python loop has thousands, which the tape can regroup into a few operations on long arrays.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Ints
from bbbx.tracing.evaluators._template import compact
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._jaxpr import Slot, TracedFunction
from bbbx.tracing.to_jax._function import graph_function

#: A jaxpr with no more equations than this is left alone.
_SHORT = 120
#: Regrouping takes as long for this many scalar operations as JAX does for one equation.
_OPERATIONS_PER_EQUATION = 20


class Subject(NamedTuple):
    """What JAX differentiates: some of a trace's functions, at the nodes of its inputs."""

    trace: TracedFunction
    inputs: list[Any]
    functions: Ints


def regrouped(subject: Subject, builder: Builder, x: Ints, roots: Ints) -> Subject:
    """The same functions, whose nodes are `roots`, in fewer equations if that is worth while."""
    jaxpr = subject.trace.jaxpr.jaxpr
    # JAX's own custom rules are better than the derivatives of what they put on the tape.
    if len(jaxpr.eqns) <= _SHORT or _calls.primitives(jaxpr) & _calls.CUSTOM:
        return subject
    varies = builder.nodes.degree[: builder.count] > 0
    program, fixed = compact(builder, roots, x, varies)
    if len(program.code) > _OPERATIONS_PER_EQUATION * len(jaxpr.eqns):
        return subject
    given = fixed[~builder.is_constant(fixed)]
    program, _ = compact(builder, roots, np.concatenate([x, given]), varies)
    constants = program.registers[program.inputs : program.first]
    graph = graph_function(program.inputs, constants, program.code, program.outputs)

    def source(x: Any, given: Any) -> Any:
        return graph(jnp.concatenate([x, given]))

    builder.clock.check()
    trace = TracedFunction(source, [x.shape], [Slot(given.shape, np.float64)])
    if len(trace.jaxpr.eqns) >= len(jaxpr.eqns):
        return subject
    return Subject(trace, [x, given], np.arange(len(roots)))
