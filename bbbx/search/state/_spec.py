"""The definition of a search."""

from dataclasses import dataclass

from bbbx.base._arrays import Floats
from bbbx.base._errors import NoDerivative
from bbbx.interval._jumps import Jumps
from bbbx.model._model import Model
from bbbx.outer._outer import OuterApproximation
from bbbx.plugins._registry import Plugin
from bbbx.presolve._objective_step import objective_step
from bbbx.presolve._presolved import PresolvedModel
from bbbx.relaxation._lifted import Lifted
from bbbx.search.state._incumbents import Check
from bbbx.search.state._options import Options


@dataclass(frozen=True)
class SearchSpec:
    """All that defines a search. None of it changes, so a worker needs it only once."""

    original: Model  # the user's problem, before presolve
    presolved: PresolvedModel
    check: Check
    start: Floats  # in the prepared model's variables
    options: Options
    backend: Plugin
    criterion: Plugin
    ranker: Plugin
    splitter: Plugin
    #: None unless a rounding may decide a jump in the user's functions.
    jumps: Jumps | None = None
    #: The prepared model's lifted problem, once the global search has begun.
    lifted: Lifted | None = None
    #: Its outer approximation, once that bounds the nodes. Each process adds its own tangents.
    outer: OuterApproximation | None = None

    @property
    def doubtful_jumps(self) -> Jumps | None:
        """In a convex problem there are none: a comparison only chooses between sides that meet."""
        return None if self.presolved.convex else self.jumps

    def objective_step(self) -> float:
        """The objective's values differ by multiples of this, where it is not 0."""
        model = self.original
        if not self.options.features.objective_step:
            return 0.0
        if self.jumps and not self.jumps.allow_presolve(model.lower, model.upper):
            return 0.0
        try:
            return objective_step(model)
        except NoDerivative:  # a black box among the rows
            return 0.0
