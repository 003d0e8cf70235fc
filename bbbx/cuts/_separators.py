"""The list of separators. To add one, write its `prepare`, and give it a line at the end."""

from collections.abc import Callable

from bbbx.base._arrays import Floats, Mask
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._cycles import odd_cycles
from bbbx.cuts._lift_booleans import lifted_cuts
from bbbx.cuts._probing import Implications
from bbbx.cuts._separation import Formulation, Separate, Separator, Timing
from bbbx.lp._rows import Rows


def _after_probing(
    derive: Callable[[Rows, Floats, Implications, Mask], Rows],
) -> Callable[[Formulation], Separate | None]:
    """A separator that derives its cuts from the round's rows and the implications."""

    def prepare(formulation: Formulation) -> Separate | None:
        known, integer = formulation.implications, formulation.integer
        return (lambda at: derive(at.rows, at.x, known, integer)) if known else None

    return prepare


#: Of two cuts that are equally good, the selection takes that of the earlier separator.
SEPARATORS = [
    Separator("implied bounds and cliques", Timing.ROOT, _after_probing(lifted_cuts)),
    Separator("complemented MIR", Timing.ROOT, _after_probing(rounding_cuts)),
    Separator("odd cycles", Timing.ANY_NODE, odd_cycles),
]
