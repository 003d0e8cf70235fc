"""Every kind of random problem, by name."""

import random
from collections.abc import Callable
from functools import partial

import numpy as np

from bbbx.base._errors import InputError
from bbbx.testing._case import Case
from bbbx.testing._continuous import planted, regression, slab
from bbbx.testing._draws import Draws
from bbbx.testing._endless import endless
from bbbx.testing._families import FAMILIES, build
from bbbx.testing._infinities import infinite, unbounded
from bbbx.testing._jumps import jumps
from bbbx.testing._multimodal import lagrangian, mixed_lagrangian, multimodal
from bbbx.testing._polytopes import bilinear, concave
from bbbx.testing._scaled import enumerated, off_zero, scaled, tiny, unscaled
from bbbx.testing._solved import Solved
from bbbx.testing._structured import disjunction, flow, lot_sizing, semicontinuous

Kinds = dict[str, Callable[[Draws], Case]]

PLAIN: Kinds = {kind: partial(build, kind) for kind in FAMILIES}
_CONVEX: dict[str, Callable[[Draws], Solved]] = {
    **{kind: partial(enumerated, FAMILIES[kind]) for kind in ("convex", "mixed", "infeasible")},
    "continuous": planted,
    "regression": regression,
    "slab": slab,
}
SCALED: Kinds = {f"scaled-{kind}": partial(scaled, family) for kind, family in _CONVEX.items()}
_MODELS = {
    "flow": flow,
    "lot-sizing": lot_sizing,
    "disjunction": disjunction,
    "semi-continuous": semicontinuous,
}
STRUCTURED: Kinds = {
    **{kind: partial(unscaled, family) for kind, family in _MODELS.items()},
    **{f"scaled-{kind}": partial(scaled, family) for kind, family in _MODELS.items()},
}
GLOBAL_FAMILIES = {
    "multimodal": multimodal,
    "lagrangian": lagrangian,
    "mixed-lagrangian": mixed_lagrangian,
    "concave": concave,
    "bilinear": bilinear,
}
PLANTED: Kinds = {kind: partial(unscaled, family) for kind, family in GLOBAL_FAMILIES.items()}
SCALED_PLANTED: Kinds = {
    f"scaled-{kind}": partial(scaled, partial(off_zero, family))
    for kind, family in GLOBAL_FAMILIES.items()
}
TINY: Kinds = {
    **{f"tiny-{kind}": partial(tiny, family) for kind, family in (_CONVEX | _MODELS).items()},
    **{
        f"tiny-{kind}": partial(tiny, partial(off_zero, family))
        for kind, family in GLOBAL_FAMILIES.items()
    },
}
_EDGES: Kinds = {"jumps": jumps, "infinite": infinite, "unbounded": unbounded, "endless": endless}
KINDS = PLAIN | SCALED | STRUCTURED | _EDGES | PLANTED | SCALED_PLANTED | TINY


def random_case(kind: str, seed: int, *, max_variables: int = 4) -> Case:
    """A seeded problem of a kind that docs/plugins.md lists, such as "convex" or "scaled-mixed".

    `max_variables` limits the variables that are enumerated or planted. This needs no Hypothesis.
    """
    check_kind(kind, max_variables)
    return KINDS[kind](Draws(random.Random(f"{kind} {seed}").randint, max_variables))


def check_kind(kind: str, max_variables: int) -> None:
    if kind not in KINDS:
        raise InputError(f"unknown kind of problem {kind!r}. Known: {', '.join(KINDS)}")
    if not isinstance(max_variables, int | np.integer) or not 1 <= max_variables <= 16:
        raise InputError(
            f"max_variables must be from 1 to 16, for enumeration's sake, not {max_variables!r}"
        )
