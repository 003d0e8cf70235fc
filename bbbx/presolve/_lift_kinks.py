"""Kinks become variables: max(a, b) is replaced by t, with the rows a ≤ t and b ≤ t.

That keeps the optimum if every function that uses t would rather have it small. The new model is
smooth, so a node solver reaches a KKT point, and the multipliers choose the subgradient.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.base._tolerances import LARGEST_BOUND
from bbbx.convexity._curvature import Curvature
from bbbx.convexity._prover import each_side, needed_sides
from bbbx.interval._expressions import LEAF, VARYING, Expressions
from bbbx.interval._forward import enclose
from bbbx.model._model import Model
from bbbx.operators._catalogue import CHOICES, SMOOTH
from bbbx.operators._operator import Op
from bbbx.presolve._convexify import convex, prove
from bbbx.presolve._new_functions import with_functions, write
from bbbx.presolve._postsolve import Extension, compute
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.tape._assembler import Assembler
from bbbx.tape._program import Program
from bbbx.tape._rewriting import dependent, prune


class Lifting(NamedTuple):
    model: Model
    #: The user's variables → the new ones.
    extension: Program
    keeps_objective: bool

    @property
    def record(self) -> Extension:
        """A kink that is infinite or undefined at a point gets a finite value within its bounds."""
        lower, upper, size = self.model.lower, self.model.upper, self.extension.inputs
        added, ordinary = np.arange(size, len(lower)), np.clip(0.0, lower, upper)
        step = partial(compute, self.extension, added, ordinary[added])
        return Extension(lower[:size], upper[:size], len(lower), [step])


class _Kink(NamedTuple):
    """sign·node is the largest of some pieces, each a factor times a node."""

    sign: int
    pieces: list[tuple[int, int]]


def lift_kinks(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """Lift the kinks of a convex model, if it is then still proved convex."""
    if not (presolved.convex and (lifting := lift(presolved.unshifted, context.deadline))):
        return presolved
    is_known = lifting.keeps_objective and not presolved.needs_shift
    smooth = prove(lifting.model, context, known=[(0, 1)] if is_known else [])
    if smooth.obstacles:
        return presolved
    return convex(presolved.rewritten(lifting.model, lifting.record), smooth, context)


def lift(model: Model, deadline: float) -> Lifting | None:
    """The model with its kinks in convex position lifted, or None if it has none."""
    program, degree = model.evaluator.value_program, model.evaluator.degree
    if program.callback or not np.isin(program.code[:, 0], CHOICES).any():
        return None
    # The functions that have no choice in them keep their tapes.
    choices = program.first + np.flatnonzero(np.isin(program.code[:, 0], CHOICES))
    functions = np.flatnonzero(dependent(program, choices)[program.outputs] | (degree == 1))
    program = prune(program, program.outputs[functions])
    graph = Expressions(program, model.lower, model.upper)
    kinks = _find_kinks(Curvature(graph, deadline), needed_sides(model)[functions])
    if not kinks:
        return None
    ranges = enclose(program, model.lower, model.upper)  # the graph's take infinity for a number
    ends = np.column_stack([ranges.low, ranges.high])[list(kinks)]
    ends = np.where(np.abs(ends) < LARGEST_BOUND, ends, [-np.inf, np.inf])
    wider = replace(
        model,
        lower=np.concatenate([model.lower, ends[:, 0]]),
        upper=np.concatenate([model.upper, ends[:, 1]]),
        integer=np.concatenate([model.integer, np.zeros(len(kinks), bool)]),
    )
    nodes, rewritten = np.array(list(kinks)), substitute(graph, kinks)
    # A function whose choices all stay, as that of logsumexp does, keeps its tapes too.
    is_new = dependent(program, nodes)[program.outputs] | (degree[functions] == 1)
    rewritten = prune(rewritten, np.delete(rewritten.outputs, np.flatnonzero(~is_new)))
    lifted = with_functions(wider, rewritten, deadline, functions[is_new])
    return Lifting(lifted, prune(program, nodes), keeps_objective=0 not in functions[is_new])


def _find_kinks(rules: Curvature, sides: Ints) -> dict[int, _Kink]:
    """Walk down from each function, with the direction in which it wants each node to go."""
    graph = rules.graph
    stack = [(graph.outputs[i], sign) for i, sign in each_side(sides)]
    kinks: dict[int, _Kink] = {}
    seen, opaque = set(), []
    while stack:
        node, outer = stack.pop()
        for term, coefficient in graph.sum_of(node).terms.items():
            sign = outer * int(np.sign(coefficient))
            if graph.kind[term] != VARYING or graph.code[term][0] == LEAF or (term, sign) in seen:
                continue
            seen.add((term, sign))
            written = graph.written_as.get(term, term)
            if pieces := _pieces(rules, term, sign):
                kinks[written] = _Kink(sign, pieces)
                stack += pieces
            elif sign and (operands := _monotone_operands(graph, term)):
                stack += [(operand, sign * direction) for operand, direction in operands]
            else:
                opaque.append(written)
    blocked = graph.beneath(*opaque)
    return {node: kinks[node] for node in sorted(kinks) if node not in blocked}


def _pieces(rules: Curvature, term: int, sign: int) -> list[tuple[int, int]]:
    """The pieces that can be the largest, or none if one is always +inf or NaN."""
    offsets = {
        (node, factor): factor * rules.graph.sum_of(node).constant
        for node, factor in _all_pieces(rules, term, sign)
    }
    if not all(offset < math.inf for offset in offsets.values()):
        return []
    return [piece for piece, offset in offsets.items() if offset > -math.inf]


def _all_pieces(rules: Curvature, term: int, sign: int) -> list[tuple[int, int]]:
    op, a, _, _ = rules.graph.code[term]
    if op == Op.ABS and sign > 0:
        side = rules.graph.sign(a)
        return [(a, side)] if side else [(a, 1), (a, -1)]
    if sign and op == (Op.MAX if sign > 0 else Op.MIN):
        return [(operand, sign) for operand in rules.operands(term)]
    return []


def _monotone_operands(graph: Expressions, term: int) -> list[tuple[int, int]]:
    """A term's operands, each with 1 if the term rises in it and -1 if it falls; [] if neither."""
    op, a, b, _ = graph.code[term]
    if op == Op.LOGADDEXP:
        return [(a, 1), (b, 1)]
    if (function := SMOOTH.get(op)) and function.branch is None:
        direction = function.direction * (graph.sign(a) if function.even else 1)
        return [(a, direction)] if direction else []
    if op == Op.SQUARE and graph.sign(a):
        return [(a, graph.sign(a))]
    if op == Op.POW and not graph.kind[b] and graph.sign(a) > 0:
        return [(a, graph.sign(b))]
    if op == Op.DIV and not graph.kind[a] and graph.low[b] > 0.0:
        return [(b, -graph.sign(a))]
    return []


def substitute(graph: Expressions, kinks: dict[int, _Kink]) -> Program:
    """The functions in terms of the new variables, and then one for each piece, to keep ≤ 0."""
    tape = Assembler(graph.inputs + len(kinks))
    image = {node: j for j, node in enumerate([*range(graph.inputs), *kinks])}
    tops = [*graph.outputs, *(node for kink in kinks.values() for node, _ in kink.pieces)]
    program = write(graph, tops, tape.inputs, image)
    image |= zip(tops, tape.inline(program, range(tape.inputs)), strict=True)
    rows = [
        tape.apply(Op.SUB, tape.times(factor, image[piece]), tape.times(kink.sign, image[node]))
        for node, kink in kinks.items()
        for piece, factor in kink.pieces
    ]
    return tape.finish([*(image[node] for node in graph.outputs), *rows])
