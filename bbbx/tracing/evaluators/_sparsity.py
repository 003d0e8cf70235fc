"""Where the derivatives of functions that XLA evaluates can be nonzero, and how to seed them."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask, Pattern
from bbbx.tracing.evaluators._plan import Plan
from bbbx.tracing.lowering._opaque import TOO_LONG, causes

_COMPARED_CLIQUES = 8


class Sparsity(NamedTuple):
    """What is known of some of a trace's functions without evaluating them."""

    functions: Ints
    degree: Ints
    nonlinear: Mask
    jacobian: Pattern
    #: Sets of variables that meet in a nonlinear term. The Hessian is dense on each.
    cliques: list[Ints]
    #: Why each function runs through XLA.
    causes: list[str]

    def hessian(self) -> Pattern:
        """The Hessian's lower triangle."""
        size, places = len(self.nonlinear), [np.empty(0, np.int64)]
        for clique in self.cliques:
            pairs = clique[:, None] * size + clique
            places.append(pairs[np.tri(len(clique), dtype=bool)])
        merged = np.sort(np.concatenate(places), kind="stable")  # quick on sorted runs
        return Pattern(*np.divmod(merged[np.diff(merged, prepend=-1) > 0], size))


def structure(plan: Plan, functions: Ints) -> Sparsity:
    builder, roots = plan.builder, plan.roots[functions]
    bends = builder.bends(roots)
    # A bend under another adds nothing to the pattern.
    outermost = bends[~builder.needed(builder.nodes.code[bends, 1:].ravel())[bends]]
    supports = _supports(plan, roots)
    rows = [_sorted(supports.get(root, ())) for root in roots.tolist()]
    jacobian = Pattern(np.repeat(np.arange(len(rows)), list(map(len, rows))), np.concatenate(rows))
    cliques = _cliques({supports[bend] for bend in outermost.tolist()})
    own = causes(builder, roots)
    shared = "beside a function that needs XLA" if any(own) else "a derivative is " + TOO_LONG
    degree, nonlinear = plan.degree[functions], plan.nonlinear(functions)
    return Sparsity(functions, degree, nonlinear, jacobian, cliques, [c or shared for c in own])


def mean_support(plan: Plan, functions: Ints) -> float:
    """On how many variables the functions' nonlinear operations depend, on average."""
    roots = plan.roots[functions]
    supports, bends = _supports(plan, roots), plan.builder.bends(roots).tolist()
    return sum(len(supports[bend]) for bend in bends) / max(len(bends), 1)


def _cliques(supports: set[frozenset[int]]) -> list[Ints]:
    """Leave out those inside one of the largest, such as the earlier steps of a recurrence."""
    kept: list[frozenset[int]] = []
    for support in sorted(supports, key=len, reverse=True):
        if not any(support <= larger for larger in kept[:_COMPARED_CLIQUES]):
            kept.append(support)
    return list(map(_sorted, kept))


def _sorted(variables: Iterable[int]) -> Ints:
    return np.array(sorted(variables), np.int64)


def _supports(plan: Plan, roots: Ints) -> dict[int, frozenset[int]]:
    """The variables that each node under the roots depends on."""
    builder, nothing = plan.builder, frozenset[int]()
    supports = {node: frozenset([j]) for j, node in enumerate(plan.x.tolist())}
    steps = np.flatnonzero(builder.needed(roots))
    steps = steps[(builder.degree(steps) > 0) & (builder.nodes.code[steps, 0] >= 0)]

    @cache  # the rows of a matrix product repeat the same few unions
    def union(first: frozenset[int], second: frozenset[int]) -> frozenset[int]:
        builder.clock.check()
        return first if second <= first else second if first <= second else first | second

    known = supports.get
    for node, a, b, c in zip(
        steps.tolist(), *builder.nodes.code[steps, 1:].T.tolist(), strict=True
    ):
        support = union(known(a, nothing), known(b, nothing))
        supports[node] = support if c == a else union(support, known(c, nothing))
    return supports


def colours(lines: Ints, crossings: Ints, count: int) -> Ints:
    """Colour a matrix's rows (or columns) so that no two of a colour have an entry in one place.

    One product with the sum of a colour's unit vectors then gives all their entries. `lines` and
    `crossings` are the two coordinates of each entry, and there are `count` lines.
    """
    filled = np.bincount(lines, minlength=count) > 0
    if 2 * np.bincount(crossings, minlength=1).max() >= filled.sum():
        return np.maximum(np.cumsum(filled) - 1, 0)  # so dense that sharing would save little
    order = np.argsort(lines, kind="stable")
    places = np.split(crossings[order], np.searchsorted(lines[order], np.arange(1, count)))
    taken = [0] * (int(crossings.max(initial=0)) + 1)  # at each crossing, a bit for each colour
    colour = np.zeros(count, np.int64)
    for line, crossed in enumerate(map(np.ndarray.tolist, places)):
        forbidden = 0
        for crossing in crossed:
            forbidden |= taken[crossing]
        lowest_free = ~forbidden & (forbidden + 1)
        colour[line] = lowest_free.bit_length() - 1
        for crossing in crossed:
            taken[crossing] |= lowest_free
    return colour
