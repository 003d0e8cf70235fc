"""`describe`: what set-up learns about a problem, without a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bbbx.api._phrases import labelled, listed, shortened
from bbbx.api._report import unbounded_names
from bbbx.api._set_up import presolve, traced
from bbbx.base._arrays import Mask
from bbbx.base._text import counted
from bbbx.compiled._deadline import Clock
from bbbx.convexity._prover import Prover, each_side, needed_sides
from bbbx.model._model import Model
from bbbx.operators._sides import CONCAVE, CONVEX
from bbbx.presolve._postsolve import Extension
from bbbx.presolve._presolved import PresolvedModel
from bbbx.problem._instance import Instance
from bbbx.problem._problem import Problem
from bbbx.relaxation._lift import can_lift
from bbbx.search.state._limits import Limits
from bbbx.search.state._options import Options

_LINES, _NAMED = 8, 6  # at most, in a section and in a line
_DEGREES = {1: "linear", 2: "quadratic", 3: "nonlinear"}


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What bbbx knows of a problem before its search. It prints as a report."""

    #: Whether the search can rely on convexity: proved, reached by the α-shift, or declared.
    convex: bool
    #: The functions that are not proved convex, each with the variables of the terms in the way.
    obstacles: Mapping[str, tuple[str, ...]]
    #: The functions that run through XLA, each with the reason.
    off_tape: Mapping[str, str]
    #: The variables that may need finite bounds for a proof.
    needs_bounds: tuple[str, ...]
    _text: str = field(default="")

    def __repr__(self) -> str:
        return self._text


def describe(problem: Problem, *, args: Any = None) -> Description:
    """Report a problem's sizes, what is linear or convex, and what stands in the way of a proof.

    This runs the set-up of `solve` with its default options, and no search. `args` replaces the
    problem's own.
    """
    instance = traced(problem, args, True, Clock()).compiled(Clock())
    with np.errstate(all="ignore"):
        presolved, jumps = presolve(instance, problem.convex, Options(), Limits())
        is_examined = problem.convex is not False and not presolved.infeasible
        obstacles = _obstacles(instance, presolved) if is_examined else {}
    model = instance.model
    off_tape = {_name(instance, model, f): why for f, why in model.evaluator.off_tape.items()}
    needs_bounds = tuple(unbounded_names(instance, presolved))
    in_the_way = [
        f"{name}, in {listed(variables, _NAMED)}" if variables else name
        for name, variables in obstacles.items()
    ]
    sense = "maximise" if problem.maximize else "minimise"
    bounds = f"a proof may need finite bounds on {listed(needs_bounds, 2 * _NAMED)}"
    sections = [
        ("variables", [_variables(instance)]),
        ("objective", [f"{sense} a {_DEGREES[int(model.evaluator.degree[0])]} function"]),
        ("constraints", _constraints(instance)),
        ("logic", _logic(presolved)),
        ("convexity", [_convexity(presolved, problem.convex)]),
        ("in the way", shortened(in_the_way, _LINES)),
        ("evaluation", _evaluation(off_tape)),
        ("bounds", [bounds] if needs_bounds else []),
        ("proof", [_proof(instance, presolved, jumps is None or jumps.are_modelled)]),
    ]
    return Description(presolved.convex, obstacles, off_tape, needs_bounds, labelled(sections))


def _name(instance: Instance, model: Model, function: int) -> str:
    return instance.function_name(int(model.origin[function - 1])) if function else "objective"


def _variables(instance: Instance) -> str:
    model, own = instance.model, instance.own
    boolean = model.integer & (model.lower >= 0) & (model.upper <= 1)
    kinds = {"continuous": ~model.integer, "Boolean": boolean, "integer": model.integer & ~boolean}
    index = instance.discrete
    kinds = {kind: mask & own & ~index for kind, mask in kinds.items()} | {"discrete": index}
    text = f"{own.sum():,}: {_counts(kinds)}"
    return text if own.all() else f"{text}; and {(~own).sum():,} that their kinds add"


def _constraints(instance: Instance) -> list[str]:
    model = instance.model
    degree = np.ones(model.rows, np.int64)
    degree[: model.nonlinear_rows] = model.evaluator.degree[1:]
    own, equality = model.origin < instance.constraint_count, model.row_lower == model.row_upper
    lines = [
        f"{counted(int(rows.sum()), *nouns)}: "
        + _counts({word: rows & (degree == d) for d, word in _DEGREES.items()})
        for nouns, rows in (
            (("inequality", "inequalities"), own & ~equality),
            (("equality", "equalities"), own & equality),
        )
        if rows.any()
    ]
    return lines or ["none"]


def _counts(masks: Mapping[str, Mask]) -> str:
    return ", ".join(f"{mask.sum():,} {word}" for word, mask in masks.items() if mask.any())


def _logic(presolved: PresolvedModel) -> list[str]:
    postsolve = presolved.postsolve
    if not any(isinstance(record, Extension) and record.digest for record in postsolve.records):
        return []
    booleans = int(presolved.model.integer[postsolve.numbers >= postsolve.size].sum())
    added = f"{counted(booleans, 'more Boolean', 'more Booleans')} and " if booleans else ""
    return [f"its tables, curves or conditions are stated with {added}linear rows"]


def _convexity(presolved: PresolvedModel, declared: bool | None) -> str:
    if presolved.infeasible:
        return "not examined"
    if presolved.needs_shift:
        return f"the α-shift makes {listed(list(presolved.shifts), _NAMED)} convex"
    if presolved.convex and not presolved.convex_as_written:
        return "proved convex, once it is split into cases"
    if presolved.convex:
        return "convex, on your word (convex=True)" if declared else "proved convex"
    return (
        f"convex=True is ignored: {presolved.reason}"
        if presolved.contradicted
        else presolved.reason
    )


def _obstacles(instance: Instance, presolved: PresolvedModel) -> dict[str, tuple[str, ...]]:
    model, names, numbers = presolved.unshifted, instance.names, presolved.postsolve.numbers
    proved = CONVEX * presolved.convex_side + CONCAVE * presolved.concave_side
    missing = each_side(needed_sides(model) & ~proved)
    rows, columns = model.evaluator.jacobian_pattern
    variables: dict[str, set[int]] = {}
    for (function, _), found in Prover(model).obstacles(missing).items():
        read = set(columns[rows == function].tolist())
        involved = variables.setdefault(_name(instance, model, function), set())
        for one in found:  # without terms, an obstacle has the variables of every function
            involved.update(numbers[j] for j in one.variables.tolist() if one.terms or j in read)
    return {
        name: tuple(names[j] for j in sorted(involved) if j < len(names))
        for name, involved in variables.items()
    }


def _evaluation(off_tape: Mapping[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, why in off_tape.items():
        by_reason.setdefault(why, []).append(name)
    lines = [f"through XLA: {listed(names, 3)} ({why})" for why, names in by_reason.items()]
    return shortened(lines, _LINES) or ["all functions run on the tape"]


def _proof(instance: Instance, presolved: PresolvedModel, has_modelled_jumps: bool) -> str:
    if not has_modelled_jumps:
        return "none, as the jumps in the functions cannot be followed exactly"
    if presolved.infeasible:
        return "presolve shows that no point is feasible; diagnose says why"
    if presolved.contradicted:
        return "none, unless convex is left unset"
    if presolved.convex_without_shift:
        return "by branch and bound"
    if can_lift(presolved.unshifted):
        either = "by branch and bound, or " if presolved.convex else ""
        return f"{either}by the global search, which splits ranges and may take long"
    if presolved.convex:
        return "by branch and bound"
    if presolved.convex_once_fixed is not None:
        held = np.flatnonzero(
            presolved.postsolve.backward_values(presolved.convex_once_fixed, False)
        )
        return f"only by enumerating {listed([instance.names[j] for j in held], _NAMED)}"
    return "none in sight: a global search needs all functions on a tape, with no long recurrence"
