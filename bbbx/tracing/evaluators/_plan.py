"""What one lowering of a trace learns, and the tapes that it gives for any args that fit it."""

import threading
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.compiled._deadline import Clock
from bbbx.model._tape_evaluator import SparseProgram
from bbbx.tape._program import Program
from bbbx.tracing.evaluators._linear_map import coefficients
from bbbx.tracing.evaluators._regroup import Subject, regrouped
from bbbx.tracing.evaluators._template import Template, fixed_program, template
from bbbx.tracing.lowering._assumptions import Box, NodeRanges, node_ranges
from bbbx.tracing.lowering._builder import Builder, Unsupported
from bbbx.tracing.lowering._interpreter import Data, Interpreter, Value, largest_equation
from bbbx.tracing.lowering._jaxpr import TracedFunction, pieces
from bbbx.tracing.lowering._nodes import ZERO

#: What JAX raises for a function that it cannot differentiate in some mode.
NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)


class SparseTemplate(NamedTuple):
    template: Template
    pattern: Pattern

    def bind(self, parameters: Floats) -> SparseProgram:
        return SparseProgram(self.template.bind(parameters), self.pattern)


class Affine(NamedTuple):
    """Affine functions, as they are read off the tape."""

    pattern: Pattern
    coefficients: Program  # args → the entries of `pattern`
    values: Template  # x → the functions, which at 0 gives their constant terms


class Plan:
    """A trace on the tape.

    Entries of args are inputs of the tape. But where one served as an index, or went into a
    computation that XLA had to do, the plan fits only args that have the same value there. And it
    fits only args and boxes that bear out its assumptions.

    `jacobian` and `hessian` must always be asked about the same functions.
    """

    def __init__(
        self, trace: TracedFunction, args: Sequence[np.ndarray], box: Box, clock: Clock
    ) -> None:
        self._trace, self._largest = trace, largest_equation(trace.size)
        self.builder = builder = Builder(clock)
        self.x = builder.variables(trace.size)
        self._is_input = [array.size <= self._largest for array in args]
        self._data = [array for array in args if array.size > self._largest]
        self._parameter_values = self.parameters(args)
        self.parameter_nodes = builder.parameters(self._parameter_values)
        builder.ranges = self._ranges(args, box)
        inputs = iter(
            pieces(self.parameter_nodes, [a.shape for a in compress(args, self._is_input)])
        )
        self._inputs: list[Value] = pieces(self.x, trace.input_shapes)
        self._inputs += [next(inputs) if a.size <= self._largest else Data(a) for a in args]

        interpreter = Interpreter(builder, self._largest)
        with np.errstate(all="ignore"):
            #: The node of each function.
            self.roots = interpreter.flat(trace.jaxpr, self._inputs)
        self.matrix_calls = interpreter.matrix_calls.found
        self.degree = np.maximum(builder.degree(self.roots), 1).astype(np.int64)
        self.opaque = builder.is_opaque(self.roots)
        builder.derivative = True
        self._hessian: SparseTemplate | Unsupported | None = None
        self._subject: Subject | None = None
        self._lock = threading.Lock()

    def parameters(self, args: Sequence[np.ndarray]) -> Floats:
        """The entries of args that are inputs of the tape."""
        return np.concatenate([np.empty(0), *map(np.ravel, compress(args, self._is_input))])

    def _ranges(self, args: Sequence[np.ndarray], box: Box) -> NodeRanges:
        return node_ranges(self.x, box, self.parameter_nodes, self.parameters(args))

    def fits(self, args: Sequence[np.ndarray], box: Box) -> bool:
        made = self.builder.assumptions
        if made and not made.hold(self.builder.nodes, self._ranges(args, box)):
            return False
        pairs = list(zip(self._data, (a for a in args if a.size > self._largest), strict=True))
        if self.builder.pinned:
            pinned = np.searchsorted(self.parameter_nodes, list(self.builder.pinned))
            pairs.append((self._parameter_values[pinned], self.parameters(args)[pinned]))
        return all(np.array_equal(old, new, equal_nan=True) for old, new in pairs)

    def nonlinear(self, functions: Ints) -> np.ndarray:
        """For each variable, whether any of the functions is nonlinear in it."""
        return self.builder.needed(self.builder.bends(self.roots[functions]))[self.x]

    def values(self, functions: Ints) -> Template:
        return template(self.builder, self.roots[functions], self.x, self.parameter_nodes)

    def affine(self, functions: Ints) -> Affine:
        return self.affine_nodes(self.roots[functions])

    def affine_nodes(self, roots: Ints) -> Affine:
        rows, columns, nodes = coefficients(self.builder, roots, self.x)
        values = template(self.builder, roots, self.x, self.parameter_nodes)
        return Affine(Pattern(rows, columns), self.fixed(nodes), values)

    def fixed(self, nodes: Ints) -> Program:
        """The program from args to nodes that do not depend on x."""
        return fixed_program(self.builder, nodes, self.parameter_nodes)

    def jacobian(self, functions: Ints) -> SparseTemplate:
        """The functions' Jacobian. This raises Unsupported if it has no tape."""
        builder = self.builder
        if (self.degree[functions] == 1).all():
            rows, columns, nodes = coefficients(builder, self.roots[functions], self.x)
        else:
            weights = builder.variables(len(functions))
            gradient = self._derivative(TracedFunction.gradient, functions, weights)
            columns, rows, nodes = coefficients(builder, gradient, weights)
            order = np.argsort(rows, kind="stable")
            rows, columns, nodes = rows[order], columns[order], nodes[order]
        program = template(builder, nodes, self.x, self.parameter_nodes)
        return SparseTemplate(program, Pattern(rows, columns))

    def hessian(self, functions: Ints, clock: Clock) -> SparseTemplate | None:
        """The Hessian of the functions' weighted sum, or None if it has no tape. Built once."""
        with self._lock:
            self.builder.clock = clock
            if self._hessian is None:
                try:
                    self._hessian = self._build_hessian(functions)
                except Unsupported:
                    self._hessian = Unsupported()
        return None if isinstance(self._hessian, Unsupported) else self._hessian

    def _build_hessian(self, functions: Ints) -> SparseTemplate:
        builder, pinned = self.builder, len(self.builder.pinned)
        weights, bent = builder.variables(len(functions)), self.degree[functions] > 1
        rows = columns = nodes = np.empty(0, np.int64)
        if bent.any():
            nonlinear = self.nonlinear(functions)
            seeds = builder.variables(len(self.x))
            v = np.where(nonlinear, seeds, ZERO)
            product = self._derivative(
                TracedFunction.hessian, functions, np.where(bent, weights, ZERO), v
            )
            product = np.where(nonlinear, product, ZERO)
            rows, columns, nodes = coefficients(builder, product, seeds, lower=True)
        if len(builder.pinned) > pinned:
            raise Unsupported  # the args that are already bound were not checked for these
        program = template(builder, nodes, np.concatenate([self.x, weights]), self.parameter_nodes)
        return SparseTemplate(program, Pattern(rows, columns))

    def _derivative(
        self,
        differentiate: Callable[[TracedFunction, tuple[bool, ...], Clock], ClosedJaxpr],
        functions: Ints,
        weights: Ints,
        direction: Ints | None = None,
    ) -> Ints:
        """Lower a derivative of Σ weights·functions."""
        if self._subject is None:
            subject = Subject(self._trace, self._inputs, functions)
            self._subject = regrouped(subject, self.builder, self.x, self.roots[functions])
        trace, inputs, functions = self._subject
        outputs = trace.holding(functions)
        try:
            jaxpr = differentiate(trace, outputs, self.builder.clock)
        except NO_DERIVATIVE as error:
            raise Unsupported from error
        every = np.full(trace.functions, ZERO)
        every[functions] = weights
        chosen = compress(pieces(every, trace.output_shapes), outputs)
        tangents = [] if direction is None else pieces(direction, trace.input_shapes)
        with np.errstate(all="ignore"):
            return Interpreter(self.builder, self._largest).flat(
                jaxpr, [*inputs, *chosen, *tangents]
            )
