"""From an instance to the model that the search solves, with all that can be proved about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import ConvexityWarning, warn_caller
from bbbx.convexity._prover import Side, needed_sides, sides_except
from bbbx.convexity._sampling import has_choices
from bbbx.model._model import Model
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX
from bbbx.presolve._at_zero import off_edges
from bbbx.presolve._boxes import Box
from bbbx.presolve._candidates import Candidate, Candidates
from bbbx.presolve._convexify import Convexified, Settings, prove, trust, variables_to_hold
from bbbx.presolve._lift_kinks import lift
from bbbx.presolve._shift import shifted
from bbbx.presolve._widening import integer_margins, widened
from bbbx.presolve.logic._builder import Extension
from bbbx.presolve.logic._formulate import Formulation, Tabulator, with_linear_sets
from bbbx.tape._program import Program, execute

if TYPE_CHECKING:
    from bbbx.problem._instance import Instance


@dataclass(frozen=True, eq=False)
class PresolvedModel:
    """A model for the search. Sides are indexed by function: the objective, then nonlinear rows."""

    #: What the backend solves. It agrees with the user's problem at every integer point.
    model: Model
    #: The same before the α-shift.
    unshifted: Model
    #: The tightest box at the root. The sides hold on `model`'s own box, which contains it.
    lower: Floats
    upper: Floats
    convex_side: Mask
    concave_side: Mask
    infeasible: bool = False
    convex: bool = False
    #: The user's word for convexity was seen to be false.
    contradicted: bool = False
    #: Why the problem does not count as convex.
    reason: str = ""
    #: Integer variables that leave a convex problem once they are fixed, and its sides.
    convex_once_fixed: Mask | None = None
    fixed_convex_side: Mask | None = None
    fixed_concave_side: Mask | None = None
    #: For each shifted function, the α of each of the user's variables.
    shifts: dict[str, Floats] = field(default_factory=dict)
    #: Whether the problem is convex only through them.
    needs_shift: bool = False
    #: Of the first variables of `model`, if the problem has any. A higher one is branched on first.
    priority: Floats | None = None
    _logic: tuple[Extension, ...] = ()
    _extension: Program | None = None

    @property
    def convex_as_written(self) -> bool:
        """Whether it is convex without being split into cases."""
        return self.convex and not any(extension.has_cases for extension in self._logic)

    @property
    def convex_without_shift(self) -> bool:
        return self.convex and not self.needs_shift

    @property
    def logic_digest(self) -> str:
        """The same for two models whose added Booleans mean the same; "" if logic is as written."""
        return "".join(extension.digest for extension in self._logic)

    def extend(self, x: Floats) -> Floats:
        """A point of `model`: the user's variables, those of its logic, and the lifted kinks.

        A kink that is infinite or undefined at x gets a finite value within its bounds.
        """
        x = np.array(x, dtype=np.float64)
        for extension in self._logic:
            x = extension(x)
        if self._extension is None:
            return x
        extra = np.empty(len(self._extension.outputs))
        execute(self._extension, x, extra)
        ordinary = np.clip(0.0, self.model.lower, self.model.upper)[len(x) :]
        return np.concatenate([x, np.where(np.isfinite(extra), extra, ordinary)])


def prepare(
    instance: Instance,
    *,
    declared: bool | None,
    implied_bounds: bool,
    qcr: bool,
    shift: str = "per-variable",
    deadline: float = math.inf,
) -> PresolvedModel:
    """Tighten the root box, and prove convexity or take the user's `declared` word for it.

    With `implied_bounds`, the backend's box has those of the tightened bounds that help it. With
    `qcr`, the α-shift is the tighter one of quadratic convex reformulation.
    """
    presolved = _prepare(instance, declared, implied_bounds, Settings(qcr, shift, deadline))
    if (margins := integer_margins(instance.model)).any():
        model = unshifted = widened(presolved.model, margins)
        if presolved.unshifted is not presolved.model:
            unshifted = widened(presolved.unshifted, margins)
        presolved = replace(presolved, model=model, unshifted=unshifted)
    return replace(presolved, priority=instance.layout.encoding.priority())


def _prepare(
    instance: Instance, declared: bool | None, implied_bounds: bool, settings: Settings
) -> PresolvedModel:
    deadline = settings.deadline
    given = instance.model if instance.has_curves else off_edges(instance.model, deadline)
    plain = Candidate(Formulation(given), implied_bounds, settings)
    if plain.is_empty:
        return _unproved(plain, "it has no feasible point")
    if form := with_linear_sets(plain.form, plain.tight, instance.layout.encoding.sets, deadline):
        plain = plain.like(form)
    candidates = Candidates(plain, Tabulator(instance, plain.form, plain.tight, deadline))
    if declared is False:
        return _unproved(candidates.without_convexity(), "the problem was given with convex=False")
    for candidate, method in candidates.to_try(bool(declared)):
        if candidate.is_empty:
            return _unproved(candidate, "it has no feasible point")
        if not (convexified := candidate.attempt(method)[-1]).obstacles:
            return _convex(instance, candidate, convexified)
    last = candidates.without_convexity()
    if last.is_empty:
        return _unproved(last, "it has no feasible point")
    if not declared:
        failed = last.attempt(prove)
        if not failed[-1].obstacles:
            return _convex(instance, last, failed[-1])
        return _not_convex(
            last, failed, _sentence(instance, failed[-1], "could not be proved convex")
        )
    refuted = candidates.literal.attempt(trust)[-1]
    origins = np.append(-1, refuted.model.origin)[[function for function, _ in refuted.obstacles]]
    if (origins >= instance.constraint_count).all():  # the word was not about the kinds' rows
        return _prepare(instance, None, implied_bounds, settings)
    reason = _sentence(instance, refuted, "is not convex")
    if has_choices(refuted.model):
        reason += ", or has a kink at which JAX's derivative is not a subgradient"
    warn_caller(f"convex=True is ignored, because {reason}. Leave convex unset.", ConvexityWarning)
    unshifted = Candidate(last.form, implied_bounds, settings._replace(shift="none"))
    return replace(_not_convex(last, unshifted.attempt(prove), reason), contradicted=True)


def _masks(sides: Ints) -> tuple[Mask, Mask]:
    return sides & CONVEX != 0, sides & CONCAVE != 0


def _within(model: Model, tight: Box) -> Box:
    """The tight box inside the model's own, which may have more variables."""
    box, size = Box(model.lower.copy(), model.upper.copy()), len(tight.lower)
    for bound, implied in zip(box, tight, strict=True):
        bound[:size] = np.clip(implied, model.lower[:size], model.upper[:size])
    return box


def _holding(presolved: PresolvedModel, held: Mask) -> PresolvedModel:
    """Add that each needed side holds once these variables are fixed."""
    model = presolved.model
    nothing_left = not (model.evaluator.nonlinear & ~held).any()
    convex, concave = _masks(sides_except(model, needed_sides(model) | AFFINE * nothing_left, []))
    return replace(
        presolved, convex_once_fixed=held, fixed_convex_side=convex, fixed_concave_side=concave
    )


def _unproved(candidate: Candidate, reason: str) -> PresolvedModel:
    """What is known without a proof: affine functions, and what is left of them."""
    model = candidate.loose_model
    sides = sides_except(model, np.zeros_like(model.evaluator.degree), [])
    presolved = replace(_plain(candidate, model, sides, reason), infeasible=candidate.is_empty)
    nonlinear = model.evaluator.nonlinear
    return _holding(presolved, nonlinear.copy()) if model.integer[nonlinear].all() else presolved


def _plain(candidate: Candidate, model: Model, sides: Ints, reason: str) -> PresolvedModel:
    box, logic = _within(model, candidate.tight), candidate.form.extensions
    return PresolvedModel(model, model, *box, *_masks(sides), reason=reason, _logic=logic)


def _convex(instance: Instance, candidate: Candidate, convexified: Convexified) -> PresolvedModel:
    extension, settings, tight = None, candidate.settings, candidate.tight
    if lifting := lift(convexified.model, settings.deadline):
        is_known = lifting.keeps_objective and not convexified.needs_shift
        smooth = prove(lifting.model, settings, known=[(0, 1)] if is_known else [])
        if not smooth.obstacles:
            convexified, extension = smooth, lifting.extension
    model = (
        shifted(convexified.model, convexified.shifts) if convexified.shifts else convexified.model
    )
    return PresolvedModel(
        model,
        convexified.model,
        *_within(model, tight),
        *_masks(sides_except(model, needed_sides(model), [])),
        convex=True,
        shifts={
            _shift_name(instance, convexified.model, side): found.alpha[: instance.own.sum()]
            for side, found in convexified.shifts.items()
        },
        needs_shift=convexified.needs_shift,
        _logic=candidate.form.extensions,
        _extension=extension,
    )


def _not_convex(candidate: Candidate, failed: list[Convexified], reason: str) -> PresolvedModel:
    given, deadline = candidate.form.model, candidate.settings.deadline
    options = ((convexified, variables_to_hold(convexified, deadline)) for convexified in failed)
    convexified, held = next((pair for pair in options if pair[1] is not None), (failed[0], None))
    model, sides = convexified.model, convexified.sides
    if held is None:  # an equality is relaxed only for the sake of a side that is proved
        rows = [function - 1 for function, _ in convexified.obstacles if function]
        model = replace(model, row_lower=model.row_lower.copy(), row_upper=model.row_upper.copy())
        model.row_lower[rows], model.row_upper[rows] = given.row_lower[rows], given.row_upper[rows]
    presolved = _plain(candidate, model, sides, reason)
    return presolved if held is None else _holding(presolved, held)


def _shift_name(instance: Instance, model: Model, side: Side) -> str:
    function, sign = side
    if function == 0:
        return "objective"
    name = instance.function_name(int(model.origin[function - 1]))
    two_sided = np.isfinite([model.row_lower[function - 1], model.row_upper[function - 1]]).all()
    return f"{name} {'<=' if sign > 0 else '>='} 0" if two_sided else name


def _sentence(instance: Instance, convexified: Convexified, verdict: str) -> str:
    """Name the first function that is in the way, and count the others."""
    first, *others = sorted({function for function, _ in convexified.obstacles})
    model = convexified.model
    if first == 0:
        subject = "the objective" if instance.sign > 0 else "the negative of the objective"
    else:
        origin = int(model.origin[first - 1])
        kind = "nonlinear equality" if instance.is_equality(origin) else "constraint"
        subject = f"the {kind} {instance.function_name(origin)}"
    more = f" (and {len(others)} more constraint{'s' * (len(others) > 1)} likewise)"
    return f"{subject} {verdict}{more if others else ''}"
