"""What the suffixes of an .nl file say of its variables: special ordered sets, and priorities."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.formats._segments import Contents
from bbbx.formats._source import MAX_RECORDS, too_long
from bbbx.model._ordered_sets import OrderedSet

# A value of AMPL's `sos` has the set's number above four bits, of which these two matter here.
_OF_TYPE_2, _ADDED_BY_AMPL, _BITS = 1, 2, 4


def priority(contents: Contents) -> Floats | None:
    """The branching priority of each variable, if any is not 0."""
    given = contents.variable_suffixes.get("priority", {})
    values = np.zeros(contents.header.variables)
    values[list(given)] = list(given.values())
    return values if values.any() else None


def ordered_sets(name: str, contents: Contents, names: list[str] | None) -> list[OrderedSet]:
    """The sets that rule out anything. `name` is the file's, and `names` are the variables'."""
    groups: dict[tuple[str, float, int], list[int]] = defaultdict(list)
    for variable, group in _memberships(contents):
        groups[group].append(variable)
    sets = []
    for (suffix, _, width), members in sorted(groups.items()):
        if len(members) <= width:
            continue
        weights = contents.variable_suffixes.get(suffix, {})
        ranked = sorted((weights.get(j, 0.0), j) for j in members)
        for (weight, i), (following, j) in itertools.pairwise(ranked):
            if width == 2 and weight == following:
                first, second = (names[k] if names else f"variable {k}" for k in (i, j))
                raise InputError(
                    f"{name}: in a special ordered set of type 2, {first} and {second} have the "
                    f"same weight {weight:g} (suffix '{suffix}'), so their order is not clear. "
                    "Give each member a weight of its own."
                )
        sets.append(OrderedSet(np.array([j for _, j in ranked]), width))
    if sum(len(each.members) * len(each.booleans) for each in sets) > MAX_RECORDS:
        raise too_long(name, "terms in the rows of its special ordered sets")
    return sets


def _memberships(contents: Contents) -> Iterator[tuple[int, tuple[str, float, int]]]:
    """Each member, with the suffix that orders its set, the set's number and its type."""
    for variable, number in contents.variable_suffixes.get("sosno", {}).items():
        if number:
            yield variable, ("ref", number, 1 if number > 0 else 2)
    # AMPL states a piecewise-linear term with Booleans and rows, and marks those for the solvers
    # that would rather drop them. Where the rows are there, the set adds nothing.
    stated = {int(mark) >> _BITS for mark in contents.row_suffixes.get("sos", {}).values() if mark}
    for variable, value in contents.variable_suffixes.get("sos", {}).items():
        mark = int(value)
        if mark and not mark & _ADDED_BY_AMPL and mark >> _BITS not in stated:
            yield variable, ("sosref", mark >> _BITS, 2 if mark & _OF_TYPE_2 else 1)
