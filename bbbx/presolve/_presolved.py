"""What a presolver receives and returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Mask
from bbbx.model._model import Model
from bbbx.presolve._postsolve import Postsolve, Transform

if TYPE_CHECKING:
    from bbbx.problem._instance import Instance

_UNSET = Postsolve(0, 0)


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
    #: Of the variables of `model`, if the problem has any. A higher one is branched on first.
    priority: Floats | None = None
    #: The way between the user's variables and those of `model`. By default they are the same.
    postsolve: Postsolve = _UNSET

    def __post_init__(self) -> None:
        if self.postsolve is _UNSET:
            object.__setattr__(self, "postsolve", Postsolve(self.model.size, self.model.rows))

    @classmethod
    def as_given(cls, model: Model) -> PresolvedModel:
        """A model in the user's variables, of which nothing is proved yet."""
        affine = model.evaluator.degree == 1
        return cls(model, model, model.lower, model.upper, affine, affine)

    def rewritten(self, model: Model, record: Transform | None = None) -> PresolvedModel:
        """Another model of the problem, with the record of its variables if they have changed.

        It keeps the tight box, and nothing that was proved about the functions.
        """
        lower, upper, postsolve = self.lower, self.upper, self.postsolve
        if record:
            lower, upper = record.carried(lower, -np.inf), record.carried(upper, np.inf)
            postsolve = postsolve.then(record)
        lower, upper = (np.clip(end, model.lower, model.upper) for end in (lower, upper))
        affine = model.evaluator.degree == 1
        return PresolvedModel(model, model, lower, upper, affine, affine, postsolve=postsolve)

    @property
    def convex_as_written(self) -> bool:
        """Whether it is convex without being split into cases."""
        return self.convex and not any(record.has_cases for record in self.postsolve.records)

    @property
    def convex_without_shift(self) -> bool:
        return self.convex and not self.needs_shift


class Context(NamedTuple):
    """What all presolvers may read. The fields after `instance` are the options of `prepare`."""

    #: It speaks of the user's variables, whatever the presolvers have made of them.
    instance: Instance
    declared: bool | None
    implied_bounds: bool
    qcr: bool
    shift: str
    deadline: float


#: It returns what it was given, or `presolved.rewritten(model, record)`, or either with more that
#: it has proved. A search must be able to start from the result, which has the same optimum.
Presolver = Callable[[PresolvedModel, Context], PresolvedModel]
