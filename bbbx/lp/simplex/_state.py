"""What the simplex method keeps from one solve to the next.

A program has n columns. Constraint c < n is the range of column c, and constraint n + i is row i.
The n members of the working set are held at a bound, which defines the point. A column that is no
member is basic.

Nothing is scaled. Each test of a size divides by the constraint's `scale`.
"""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.compiled._decorators import record, routine
from bbbx.lp._program import LinearProgram
from bbbx.lp.simplex._factors import MOST_EXCHANGES, Factors, Places, factors_for, places

_ROOM = 8  # for new entries in each column


@record
class Listed:
    """A vector, and the places outside of which it does not count."""

    value: Floats
    places: Places
    count: int = 0


@record
class Simplex:
    program: LinearProgram
    n: int
    factors: Factors
    member: Places  # in each place
    replaced: Ints  # the member that each exchange in the factors has put out

    # The program's first `rows` rows, by columns.
    first: Places
    last: Places
    index: Places
    value: Floats

    # For each constraint.
    place: Ints  # in the working set, or −1
    level: Floats  # the value of the column or of the row
    lower: Floats
    upper: Floats
    scale: Floats
    weight: Floats  # Devex's estimate of its row's squared length
    is_suspect: Mask  # whether it is listed in `suspects`
    price: Floats  # how the cost rises with it, if it is a member
    shifted: Floats  # the same for the perturbed costs, which the ratio test goes by

    row: Listed  # by place: how one constraint rises with each member
    moves: Floats  # by place: how far the members are to move
    change: Listed  # by constraint: how each follows those moves
    scratch: Listed  # by place or by column
    suspects: Listed  # the constraints that may be violated

    # For `factorise`.
    #: For a row, its columns that have no pivot. For a column, its rows that are still to come.
    open: Ints
    line: Ints  # for each column, the line of U in which it is the pivot, or n
    filled: int = 0  # places

    rows: int = 0
    is_factorised: bool = False
    wear: int = 0  # the work that the exchanges have added to the solves
    cost_scale: float = 1.0
    seed: int = 1


def simplex_for(lp: LinearProgram) -> Simplex:
    n, size, entries = len(lp.x), len(lp.x) + len(lp.y), len(lp.index) + _ROOM * len(lp.x)

    def listed(length: int) -> Listed:
        return Listed(np.zeros(length), places(length + 1))

    names = "level", "lower", "upper", "scale", "weight", "price", "shifted"
    return Simplex(
        program=lp,
        n=n,
        factors=factors_for(n, len(lp.index)),
        member=places(n),
        replaced=np.zeros(MOST_EXCHANGES, np.int64),
        first=places(n + 1),
        last=places(n),
        index=np.empty(entries, np.uint32),
        value=np.empty(entries),
        place=np.full(size, -1),
        is_suspect=np.zeros(size, np.bool_),
        row=listed(n),
        moves=np.zeros(n),
        scratch=listed(n),
        change=listed(size),
        suspects=listed(size),
        open=np.zeros(size, np.int64),
        line=np.zeros(n, np.int64),
        **{name: np.zeros(size) for name in names},  # type: ignore[arg-type]
    )


@routine
def forget_rows(s: Simplex) -> None:
    """Start afresh from the program's point."""
    lp = s.program
    for j in range(s.n):
        s.level[j] = min(max(lp.x[j] if math.isfinite(lp.x[j]) else 0.0, lp.lower[j]), lp.upper[j])
    for c in s.suspects.places[: s.suspects.count]:
        s.is_suspect[c] = False
    s.rows = s.suspects.count = 0
    s.is_factorised = False


@routine
def take_rows(s: Simplex) -> None:
    """Enter the program's new rows in the columns. If one of those is full, lay all out anew."""
    lp, is_full = s.program, s.rows == 0
    new = lp.index[lp.start[s.rows] : lp.start[lp.rows]]
    for j in new[: 0 if is_full else len(new)]:
        s.last[j] += 1
        is_full |= s.last[j] > s.first[j + 1]
    if is_full:
        for j in range(s.n):
            s.last[j] = 0
        for j in lp.index[: lp.start[lp.rows]]:
            s.last[j] += 1
        for j in range(s.n):
            s.first[j + 1], s.last[j] = s.first[j] + s.last[j] + _ROOM, s.first[j]
    else:
        for j in new:
            s.last[j] -= 1
    for i in range(0 if is_full else s.rows, lp.rows):
        c, most = s.n + i, 0.0
        for e in range(np.uint64(lp.start[i]), np.uint64(lp.start[i + 1])):
            j = np.uint64(lp.index[e])
            s.index[s.last[j]], s.value[s.last[j]] = c, lp.value[e]
            s.last[j] += 1
            most = max(most, abs(lp.value[e]) * lp.unit[j])
        s.scale[c], s.lower[c], s.upper[c] = most or 1.0, lp.row_lower[i], lp.row_upper[i]
    s.factors.work += 6 * (lp.start[lp.rows] if is_full else len(new))
    s.rows = lp.rows
