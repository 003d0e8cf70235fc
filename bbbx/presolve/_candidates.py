"""The formulations of a problem, in the order in which presolve tries to prove one convex."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from bbbx.model._model import Model
from bbbx.presolve._boxes import Box, has_indivisible_row, helpful_box, proving_box, tightened
from bbbx.presolve._convexify import Convexified, Settings, prove, trust
from bbbx.presolve.logic._formulate import Formulation, Tabulator, in_cases

Method = Callable[[Model, Settings], Convexified]


class Candidate:
    """A formulation with its boxes, and what has been tried on it."""

    def __init__(self, form: Formulation, implied_bounds: bool, settings: Settings) -> None:
        self.form, self.settings, self._implied_bounds = form, settings, implied_bounds
        model, tight = form.model, tightened(form.model)
        #: Whether it is proved to have no point.
        self.is_empty = tight is None or has_indivisible_row(model, tight)
        self.tight = self._loose = Box(model.lower, model.upper)
        if tight is not None and not self.is_empty:
            self.tight = tight
            self._loose = helpful_box(model, tight) if implied_bounds else self._loose
        self._attempts: dict[Method, list[Convexified]] = {}

    @property
    def loose_model(self) -> Model:
        """The model on the box that a backend is given."""
        return self._on(self._loose)

    def _on(self, box: Box) -> Model:
        return replace(self.form.model, lower=box.lower, upper=box.upper)

    def attempt(self, method: Method) -> list[Convexified]:
        """The outcome on the loose box and, if that has obstacles, on a closer one."""
        if method not in self._attempts:
            found = self._attempts[method] = [method(self.loose_model, self.settings)]
            if found[0].obstacles and (
                box := proving_box(self.form.model, self._loose, self.tight)
            ):
                found.append(method(self._on(box), self.settings))
        return self._attempts[method]

    def like(self, form: Formulation) -> "Candidate":
        return Candidate(form, self._implied_bounds, self.settings)

    def in_cases(self, thorough: bool) -> "Candidate | None":
        """The model with its logic split, where that is in the way of a proof."""
        model = self.form.model
        functions = range(1, model.nonlinear_rows + 1) if not thorough else self._in_the_way()
        form = in_cases(self.form, self.tight, functions, thorough, self.settings.deadline)
        return form and self.like(form)

    def _in_the_way(self) -> list[int]:
        """The functions with obstacles, apart from the quadratics that the α-shift can clear."""
        model = self.form.model
        is_boolean = model.integer & (self.tight.upper - self.tight.lower <= 1.0)
        return sorted(
            {
                function
                for (function, _), found in self.attempt(prove)[-1].obstacles.items()
                if model.evaluator.degree[function] > 2
                or not all(is_boolean[obstacle.variables].all() for obstacle in found)
            }
        )


class Candidates:
    """Each is built only when it is needed."""

    def __init__(self, plain: Candidate, tables: Tabulator) -> None:
        self._plain, self._tables = plain, tables
        self._known: dict[int, Candidate] = {}

    def _of(self, form: Formulation | None) -> Candidate:
        if form is not None and id(form) not in self._known:
            self._known[id(form)] = self._plain.like(form)
        return self._plain if form is None else self._known[id(form)]

    @property
    def literal(self) -> Candidate:
        """The one that a user's word for convexity is about."""
        return self._of(self._tables.literal())

    def to_try(self, declared: bool) -> Iterator[tuple[Candidate, Method]]:
        if declared:
            yield self.literal, trust
            return
        yield self._plain, prove
        tried = []
        for formulation in (self._tables.greedy, self._tables.literal):
            if (candidate := self._of(formulation())) not in tried:
                tried.append(candidate)
                yield candidate, prove
                if split := candidate.in_cases(thorough=True):
                    yield split, prove

    def without_convexity(self) -> Candidate:
        """The one that serves a local or a global search best."""
        candidate = self._of(self._tables.for_search_without_convexity())
        return candidate if candidate.is_empty else candidate.in_cases(thorough=False) or candidate
