"""Special ordered sets, and the Booleans that choose which members may differ from zero.

A set of type 1 has a choice for each member, and one of type 2 for each pair of neighbours. The
choices are numbered in Gray's code, so n of them need only ⌈log₂ n⌉ Booleans, and neighbours differ
in one. A member is zero if a Boolean has a value that none of the member's choices has. This is the
formulation of Vielma and Nemhauser (Math. Programming 128, 2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints


class Exclusion(NamedTuple):
    """Some members of a set are zero if a Boolean has this value."""

    boolean: int
    value: int
    #: Their places in the set.
    places: Ints


@dataclass(frozen=True, eq=False)
class OrderedSet:
    """At most `width` members differ from zero, and those are neighbours."""

    #: Variables, in the set's order. There are more of them than `width`.
    members: Ints
    #: The set's type: 1 or 2.
    width: int
    #: The variable that is its first Boolean. The others follow it.
    first_boolean: int = 0

    @property
    def booleans(self) -> range:
        count = (len(self.members) - self.width).bit_length()
        return range(self.first_boolean, self.first_boolean + count)

    def _codes(self) -> Ints:
        """A row for each choice: the values of the Booleans."""
        choices = np.arange(len(self.members) - self.width + 1)
        return (choices ^ choices >> 1)[:, None] >> np.arange(len(self.booleans))[::-1] & 1

    def exclusions(self) -> Iterator[Exclusion]:
        codes, places = self._codes(), np.arange(len(self.members))
        first, last = (codes.take(places - k, axis=0, mode="clip") for k in (self.width - 1, 0))
        for k, boolean in enumerate(self.booleans):
            for value in (0, 1):
                excluded = (first[:, k] != value) & (last[:, k] != value)
                yield Exclusion(boolean, value, places[excluded])

    def nearest_choice(self, x: Floats) -> Ints:
        """The values of the Booleans that keep the most of a point's members."""
        kept = np.convolve(np.abs(x[self.members]), np.ones(self.width), mode="valid")
        return np.array(self._codes()[kept.argmax()])
