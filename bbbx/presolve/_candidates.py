"""The presolver that tries each formulation of a problem's logic, for one that is convex."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bbbx.base._errors import ConvexityWarning, warn_caller
from bbbx.convexity._sampling import has_choices
from bbbx.model._model import Model
from bbbx.presolve._boxes import Box, helpful_box, proving_box
from bbbx.presolve._convexify import Convexified, convex, holding, not_convex, prove, trust
from bbbx.presolve._presolved import Context, PresolvedModel
from bbbx.presolve.logic._formulate import Tabulator, in_cases

Method = Callable[[Model, Context], Convexified]


def convexify(presolved: PresolvedModel, context: Context) -> PresolvedModel:
    """The first formulation that is convex, with any α-shift, or else the best one to search."""
    candidates, declared = _Candidates(presolved, context), context.declared
    for candidate, method in () if declared is False else candidates.to_try(bool(declared)):
        if candidate.form.infeasible:
            return candidate.form
        if not (convexified := candidate.attempt(method)[-1]).obstacles:
            return convex(candidate.form, convexified, context)
    last = candidates.without_convexity()
    if last.form.infeasible:
        return last.form
    if declared is False:
        model, reason = last.loose_model, "the problem was given with convex=False"
        unproved, held = (
            replace(last.form.rewritten(model), reason=reason),
            model.evaluator.nonlinear,
        )
        return holding(unproved, held.copy()) if model.integer[held].all() else unproved
    if not declared:
        failed = last.attempt(prove)
        if not failed[-1].obstacles:
            return convex(last.form, failed[-1], context)
        reason = _sentence(context, failed[-1], "could not be proved convex")
        return not_convex(last.form, failed, reason, context)
    refuted = candidates.literal.attempt(trust)[-1]
    origins = np.append(-1, refuted.model.origin)[[function for function, _ in refuted.obstacles]]
    if (origins >= context.instance.constraint_count).all():  # the word was not about kinds' rows
        return convexify(presolved, context._replace(declared=None))
    reason = _sentence(context, refuted, "is not convex")
    if has_choices(refuted.model):
        reason += ", or has a kink at which JAX's derivative is not a subgradient"
    warn_caller(f"convex=True is ignored, because {reason}. Leave convex unset.", ConvexityWarning)
    failed = _Candidate(last.form, context._replace(shift="none")).attempt(prove)
    return replace(not_convex(last.form, failed, reason, context), contradicted=True)


def _sentence(context: Context, convexified: Convexified, verdict: str) -> str:
    """Name the first function that is in the way, and count the others."""
    first, *others = sorted({function for function, _ in convexified.obstacles})
    instance = context.instance
    if first == 0:
        subject = "the objective" if instance.sign > 0 else "the negative of the objective"
    else:
        origin = int(convexified.model.origin[first - 1])
        kind = "nonlinear equality" if instance.is_equality(origin) else "constraint"
        subject = f"the {kind} {instance.function_name(origin)}"
    more = f" (and {len(others)} more constraint{'s' * (len(others) > 1)} likewise)"
    return f"{subject} {verdict}{more if others else ''}"


class _Candidate:
    """A formulation with its boxes, and what has been tried on it."""

    def __init__(self, form: PresolvedModel, context: Context) -> None:
        self.form, self._context = form, context
        self._tight, self._loose = (
            Box(form.lower, form.upper),
            Box(form.model.lower, form.model.upper),
        )
        if context.implied_bounds and not form.infeasible:
            self._loose = helpful_box(form.model, self._tight)
        #: The model on the box that a backend is given.
        self.loose_model = self._on(self._loose)
        self._attempts: dict[Method, list[Convexified]] = {}

    def _on(self, box: Box) -> Model:
        return replace(self.form.model, lower=box.lower, upper=box.upper)

    def attempt(self, method: Method) -> list[Convexified]:
        """The outcome on the loose box and, if that has obstacles, on a closer one."""
        if method not in self._attempts:
            found = self._attempts[method] = [method(self.loose_model, self._context)]
            box = found[0].obstacles and proving_box(self.form.model, self._loose, self._tight)
            found += [method(self._on(box), self._context)] if box else []
        return self._attempts[method]

    def in_cases(self, thorough: bool) -> "_Candidate | None":
        """The model with its logic split, where that is in the way of a proof."""
        functions = self._in_the_way() if thorough else range(1, self.form.model.nonlinear_rows + 1)
        form = in_cases(self.form, functions, thorough, self._context)
        return _Candidate(form, self._context) if form else None

    def _in_the_way(self) -> list[int]:
        """The functions with obstacles, apart from the quadratics that the α-shift can clear."""
        model = self.form.model
        is_boolean = model.integer & (self.form.upper - self.form.lower <= 1.0)
        return sorted(
            {
                function
                for (function, _), found in self.attempt(prove)[-1].obstacles.items()
                if model.evaluator.degree[function] > 2
                or not all(is_boolean[obstacle.variables].all() for obstacle in found)
            }
        )


class _Candidates:
    """Each is built only when it is needed."""

    def __init__(self, plain: PresolvedModel, context: Context) -> None:
        self._context, self._tables = context, Tabulator(plain, context)
        self._known: dict[PresolvedModel | None, _Candidate] = {None: _Candidate(plain, context)}

    def _of(self, form: PresolvedModel | None) -> _Candidate:
        if form and form not in self._known:
            self._known[form] = _Candidate(form, self._context)
        return self._known[form]

    @property
    def literal(self) -> _Candidate:
        """The one that a user's word for convexity is about."""
        return self._of(self._tables.literal())

    def to_try(self, declared: bool) -> Iterator[tuple[_Candidate, Method]]:
        if declared:
            yield self.literal, trust
            return
        yield self._of(None), prove
        tried = []
        for formulation in (self._tables.greedy, self._tables.literal):
            if (candidate := self._of(formulation())) not in tried:
                tried.append(candidate)
                yield candidate, prove
                if split := candidate.in_cases(thorough=True):
                    yield split, prove

    def without_convexity(self) -> _Candidate:
        """The one that serves a local or a global search best."""
        found = self._of(self._tables.for_search_without_convexity())
        return found if found.form.infeasible else found.in_cases(thorough=False) or found
