"""Proofs that a model's functions are convex or concave on its box."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask
from bbbx.base._tolerances import CLEARLY_DEFINITE
from bbbx.compiled._deadline import is_past
from bbbx.convexity._curvature import Curvature
from bbbx.convexity._hessians import Piece, constant_hessian, is_smooth, prove_pieces
from bbbx.convexity._matrices import Symmetric, is_semidefinite
from bbbx.convexity._matrix_functions import MatrixFunctions
from bbbx.convexity._quadratics import allowance_for, hessian_of
from bbbx.interval._expressions import LEAF, VARYING, Expressions
from bbbx.model._model import Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX, UNKNOWN

#: Reading one function's Hessian costs a run of the program for all of them.
_FEW_QUADRATICS = 8

Side = tuple[int, int]  # a function, and 1 for its convex side or -1 for its concave side


class Obstacle(NamedTuple):
    """Terms of sign·function that share no variable with the others, and are not proved convex."""

    function: int
    sign: int
    variables: Ints
    terms: dict[int, float]
    #: Whether the terms have a Hessian throughout the box.
    smooth: bool
    #: Whether all of them are quadratic, so that nothing more can be learned.
    settled: bool


def needed_sides(model: Model) -> Ints:
    """For each function, the sides on which a convex problem needs it."""
    rows = slice(model.nonlinear_rows)
    upper, lower = np.isfinite(model.row_upper[rows]), np.isfinite(model.row_lower[rows])
    return np.concatenate([[CONVEX], CONVEX * upper + CONCAVE * lower])


def bit_of(sign: int) -> int:
    return CONVEX if sign > 0 else CONCAVE


def each_side(sides: Ints) -> list[Side]:
    functions = np.flatnonzero(sides).tolist()
    return [(i, sign) for i in functions for sign in (1, -1) if sides[i] & bit_of(sign)]


class Prover:
    """Proves sides of one model's functions. `held` variables keep any one value in their range."""

    def __init__(self, model: Model, held: Mask | None = None, deadline: float = math.inf) -> None:
        self.model, self.deadline = model, deadline
        self.has_tape = not model.evaluator.value_program.callback
        self.has_few_quadratics = (model.evaluator.degree == 2).sum() <= _FEW_QUADRATICS
        self._held = held

    @cached_property
    def _matrices(self) -> MatrixFunctions | None:
        model, outline = self.model, self.model.evaluator.outline
        return MatrixFunctions(outline, model.lower, model.upper, self._held) if outline else None

    def _reads(self, function: int) -> bool:
        """Whether `rules` have a function."""
        return self.has_tape or bool(self._matrices and self._matrices.readable[function])

    @cached_property
    def rules(self) -> Curvature:
        if self._matrices:
            return Curvature(self._matrices.graph, self.deadline, self._matrices)
        model = self.model
        program = model.evaluator.value_program
        return Curvature(Expressions(program, model.lower, model.upper, self._held), self.deadline)

    @cached_property
    def _varies(self) -> Mask:
        free = self.model.evaluator.nonlinear & (self.model.lower < self.model.upper)
        return free if self._held is None else free & ~self._held

    def obstacles(self, wanted: Iterable[Side]) -> dict[Side, list[Obstacle]]:
        """The wanted sides that cannot be proved, with what is in the way."""
        found = [obstacle for side in wanted for obstacle in self._against_rules(*side)]
        open_ones = [k for k, one in enumerate(found) if one.smooth and not one.settled]
        pieces = [Piece(found[k].function, found[k].sign, found[k].variables) for k in open_ones]
        cleared = {open_ones[k] for k in prove_pieces(self.model, pieces, self.deadline)}
        left: dict[Side, list[Obstacle]] = {}
        for k, obstacle in enumerate(found):
            if k not in cleared:
                left.setdefault((obstacle.function, obstacle.sign), []).append(obstacle)
        return left

    def proves(self, wanted: Iterable[Side]) -> bool:
        """Whether there are no obstacles, which is quicker to learn than what they are."""
        sides = list(wanted)
        found = (obstacle for side in sides for obstacle in self._against_rules(*side))
        return all(one.smooth and not one.settled for one in found) and not self.obstacles(sides)

    def follows_from_rules(self, wanted: Iterable[Side]) -> bool:
        """Whether all these sides are proved without an interval Hessian."""
        if self.has_tape:
            return all(
                self.rules.is_convex(self.terms(function), sign) for function, sign in wanted
            )
        return not self.obstacles(wanted)

    def hessian(self, function: int, sign: int) -> Symmetric:
        """The Hessian of a quadratic sign·function, in the variables that vary."""
        hessian = constant_hessian(self.model, function, sign)
        return hessian.restricted(self._varies[hessian.names])

    def terms(self, function: int) -> dict[int, float]:
        graph = self.rules.graph
        return graph.sum_of(graph.outputs[function]).terms

    def quadratic(self, terms: dict[int, float], sign: int) -> tuple[Symmetric, float] | None:
        """The Hessian of the quadratic terms and its allowance, if all other terms are convex."""
        products = self.rules.quadratic_part(terms, sign)
        hessian = hessian_of(products) if products else None
        if products is None or hessian is None or hessian.names.max() >= self.model.size:
            return None
        return hessian, allowance_for(products)

    def always_holds(self, function: int, sign: int) -> bool:
        """Whether a row is defined and keeps to one of its bounds throughout the box."""
        outline = self.model.evaluator.outline
        if function == 0 or not (self.has_tape or (outline and outline.complete[function])):
            return False
        graph, row = self.rules.graph, function - 1
        node = graph.outputs[function]
        if graph.flags[node] & MAYBE_NAN:
            return False
        if sign > 0:
            return bool(graph.high[node] <= self.model.row_upper[row])
        return bool(graph.low[node] >= self.model.row_lower[row])

    def _against_rules(self, function: int, sign: int) -> list[Obstacle]:
        degree = self.model.evaluator.degree[function]
        if degree == 1 or not self._varies.any():
            return []
        if not is_past(self.deadline):
            # With a tape this is only a short cut, so it may leave the close cases to the rules.
            reads = self._reads(function)
            quick = degree == 2 and ((self.has_few_quadratics and self.has_tape) or not reads)
            allowance = -CLEARLY_DEFINITE if self.has_tape else 1.0
            if quick and is_semidefinite(self.hessian(function, sign), allowance):
                return []
            if reads:
                return self._against_tape(function, sign)
        rows, columns = self.model.evaluator.jacobian_pattern
        variables = columns[slice(*np.searchsorted(rows, [function, function + 1]))]
        variables = variables[self._varies[variables]]
        if not len(variables):
            return []
        return [Obstacle(function, sign, variables, terms={}, smooth=False, settled=True)]

    def _against_tape(self, function: int, sign: int) -> list[Obstacle]:
        rules, terms = self.rules, self.terms(function)
        if rules.is_convex(terms, sign):
            return []
        groups = _separate(rules, terms)
        return [
            Obstacle(
                function,
                sign,
                np.array(sorted(variables), dtype=np.int64),
                part,
                self.has_tape and is_smooth(rules, part),
                all(map(rules.affine_pair, part)),
            )
            for variables, part in groups
            if len(groups) == 1 or not rules.is_convex(part, sign)
        ]


def _variables(graph: Expressions, term: int, known: dict[int, int]) -> set[int]:
    """The variables of a term. For a node of an earlier term, `known` has one that will do."""
    variables, seen, stack = set(), set(), [term]
    while stack:
        node = stack.pop()
        if node not in seen and graph.kind[node] == VARYING:
            seen.add(node)
            if node in known or graph.code[node][0] == LEAF:
                variables.add(known.get(node, node))
            else:
                stack += graph.code[node][1:]
    if variables:
        known.update(dict.fromkeys(seen, min(variables)))
    return variables


def _separate(rules: Curvature, terms: dict[int, float]) -> list[tuple[set[int], dict[int, float]]]:
    """Split the terms that are not affine into groups that share no variable."""
    graph = rules.graph
    groups: list[tuple[set[int], dict[int, float]]] = []
    group_of: dict[int, int] = {}
    known: dict[int, int] = {}
    for term, coefficient in terms.items():
        if graph.kind[term] != VARYING or rules.of_term(term) == AFFINE:
            continue
        variables = _variables(graph, term, known)
        touched = {group_of[j] for j in variables if j in group_of} | {len(groups)}
        groups.append((variables, {term: coefficient}))
        largest = max(touched, key=lambda k: len(groups[k][0]) + len(groups[k][1]))
        for k in touched:
            if k != largest or k == len(groups) - 1:
                group_of.update(dict.fromkeys(groups[k][0], largest))
            if k != largest:
                groups[largest][0].update(groups[k][0])
                groups[largest][1].update(groups[k][1])
                groups[k] = (set(), {})
    return [group for group in groups if group[1]]


def sides_except(model: Model, wanted: Ints, failed: Iterable[Side]) -> Ints:
    """The wanted sides without the failed ones, and both sides of what is affine."""
    sides = wanted | np.where(model.evaluator.degree == 1, AFFINE, UNKNOWN)
    for function, sign in failed:
        sides[function] &= ~bit_of(sign)
    return sides
