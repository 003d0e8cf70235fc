"""The slack that a row is sure to have when a literal is true, by what probing has found."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.compiled._decorators import kernel, record, routine
from bbbx.cuts._probing import Implications
from bbbx.lp._outward import Sums, add_product_up
from bbbx.lp._rows import Rows, starts_of

#: The most pairs of an entry and an implication that are looked at.
_MOST_PAIRS = 4_000_000
#: A plain sum is trusted to this share of its terms. What it passes is summed again, rounded up.
_PLAIN_ERROR = 1e-12


class Slacks(NamedTuple):
    """Where `literal[k]` is true, `row[k]` has at least `slack[k]` to spare."""

    row: Ints
    literal: Ints
    slack: Floats

    def at(self, places: Ints | Mask) -> "Slacks":
        return Slacks(self.row[places], self.literal[places], self.slack[places])


@record
class _Scan:
    row_starts: Ints
    # For each entry: its size, its end's cap or 0 if it has none, and its range of implications.
    size: Floats
    cap: Floats
    is_unbounded: Mask
    first: Ints
    last: Ints
    # For each implication.
    literal: Ints
    lower_cap: Floats
    # For each literal, within one row.
    fall: Floats
    bounds: Ints  # how many of the row's unbounded entries it caps
    pair: Ints  # −2 until the row meets it, and then its place among the results, or −1
    met: Ints


def sure_slacks(rows: Rows, implications: Implications) -> Slacks:
    """The positive slacks, for the literals that narrow a row's variables."""
    ends, width = rows.ends, len(implications.caps)
    starts = starts_of(implications.end, width)
    counts = np.diff(starts)[ends]
    counts[np.cumsum(counts) > _MOST_PAIRS] = 0
    size, unbounded = np.abs(rows.value), np.isinf(implications.caps[ends])
    cap = np.where(unbounded, 0.0, implications.caps[ends])
    by_entry = size, cap, unbounded, starts[ends], starts[ends] + counts
    by_literal = np.zeros(width), np.zeros(width, int), np.full(width, -2), np.zeros(width, int)
    scan = _Scan(
        starts_of(rows.row, rows.size),
        *by_entry,
        implications.literal,
        implications.cap,
        *by_literal,
    )

    excess, room = Sums.of(-rows.limit).plus(rows.row, size, cap), counts.sum()
    (row, literal), (rounded, lost) = np.empty((2, room), np.int64), np.empty((2, room))
    count = _exchange_caps(scan, *excess, row, literal, rounded, lost)
    slack = -Sums(rounded[:count], lost[:count]).rounded_up()
    found = Slacks(row[:count], literal[:count], slack).at(slack > 0.0)
    return found.at(np.argsort(found.row * width + found.literal))


@routine
def _plain_falls(s: _Scan, i: int) -> tuple[int, int, float]:
    """Add up by how much each literal lowers a row's largest value.

    Return how many literals do, how many entries have no cap, and the size of the terms.
    """
    count = unbounded = 0
    terms = 0.0
    for e in range(s.row_starts[i], s.row_starts[i + 1]):
        unbounded += s.is_unbounded[e]
        terms += s.size[e] * abs(s.cap[e])
        for k in range(s.first[e], s.last[e]):
            literal = np.uint64(s.literal[k])
            if s.pair[literal] == -2:
                s.pair[literal], s.fall[literal], s.bounds[literal] = -1, 0.0, 0
                s.met[count] = literal
                count += 1
            s.fall[literal] += s.size[e] * (s.cap[e] - s.lower_cap[k])
            s.bounds[literal] += s.is_unbounded[e]
    return count, unbounded, terms


@kernel
def _exchange_caps(
    s: _Scan,
    excess: Floats,
    excess_lost: Floats,
    row: Ints,
    literal: Ints,
    rounded: Floats,
    lost: Floats,
) -> int:
    """Start from each row's excess over the box, and exchange the caps that a literal lowers.

    Write the pairs that may have the slack, and return how many they are.
    """
    count = 0
    for i in range(len(excess)):
        met, unbounded, terms = _plain_falls(s, i)
        before = count
        for one in s.met[:met]:
            doubt = _PLAIN_ERROR * (terms + abs(s.fall[one]) + abs(excess[i]))
            if s.bounds[one] == unbounded and s.fall[one] - excess[i] + doubt > 0.0:
                row[count], literal[count], s.pair[one] = i, one, count
                rounded[count], lost[count] = excess[i], excess_lost[i]
                count += 1
        for e in range(s.row_starts[i], s.row_starts[i + 1] if count > before else 0):
            for k in range(s.first[e], s.last[e]):
                pair = s.pair[s.literal[k]]
                if pair >= 0:
                    add_product_up(rounded, lost, pair, -s.size[e], s.cap[e])
                    add_product_up(rounded, lost, pair, s.size[e], s.lower_cap[k])
        for one in s.met[:met]:
            s.pair[one] = -2
    return count
