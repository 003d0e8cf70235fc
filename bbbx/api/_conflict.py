"""Shrink a set of constraints that cannot hold together: a deletion filter, in blocks."""

from collections.abc import Callable

import numpy as np

from bbbx.api._trials import Point, Trials
from bbbx.base._arrays import Ints
from bbbx.result._values import Status

_SHARE = 0.25  # of what is left of the limits, for one solve


class Conflict:
    """At every moment, `members` are proved not to hold together.

    A member is `needed` once a point meets all the others. That stays so as the set shrinks.
    """

    def __init__(self, trials: Trials, members: Ints, tell: Callable[[str], None]) -> None:
        self.members = members
        self.needed: set[int] = set()
        self._trials, self._tell = trials, tell
        # Where a rounding decides a jump, only a solve's own check of a point counts.
        self._trusts_values = trials.instance.jumps() is None

    @property
    def in_doubt(self) -> list[int]:
        return [member for member in self.members.tolist() if member not in self.needed]

    def try_only(self, wanted: Ints, share: float = _SHARE) -> Status:
        """Keep only the members among `wanted`, if they are proved to be a conflict too."""
        is_kept = np.isin(self.members, wanted)
        if is_kept.all():
            return Status.INFEASIBLE
        status, point = self._trials.meet(self.members[is_kept], share)
        if status is Status.INFEASIBLE:
            self.members = self.members[is_kept]
            self._tell(f"the conflict is down to {len(self.members):,}")
        elif point is not None:
            self._learn(point, self.members[~is_kept])
        return status

    def shrink(self) -> None:
        """Leave out blocks of members, from the first on: longer after a success, else shorter."""
        undecided: set[int] = set()
        length = max(len(self.members) // 4, 1)
        while block := [member for member in self.in_doubt if member not in undecided][:length]:
            status = self.try_only(np.setdiff1d(self.members, block))
            if status is Status.UNKNOWN and len(block) == 1:
                undecided.update(block)
            length = 2 * len(block) if status is Status.INFEASIBLE else max(len(block) // 2, 1)
        # Among fewer members, or with more time, a solve may now come to an end.
        for member in self.in_doubt:
            if member not in self.needed:
                self.try_only(np.setdiff1d(self.members, member), 1 / len(self.in_doubt))

    def _learn(self, point: Point, left_out: Ints) -> None:
        """The point meets all members but those left out. If it misses only one, that is needed."""
        if len(left_out) > 1 and self._trusts_values:
            left_out = left_out[point.misses[left_out]]
        if len(left_out) == 1:
            self.needed.add(int(left_out[0]))
