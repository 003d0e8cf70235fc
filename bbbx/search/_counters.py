"""The counters among the stats, as they are saved and as workers report them."""

from collections.abc import Mapping

from bbbx._result import Stats

COUNTERS = tuple(name for name, zero in Stats().items() if isinstance(zero, int))


def counters(stats: Stats) -> dict[str, int]:
    return {name: int(stats[name]) for name in COUNTERS}


def add_counters(stats: Stats, more: Mapping[str, int]) -> None:
    for name, count in more.items():
        merged = max(stats[name], count) if name == "max_stored" else stats[name] + count
        setattr(stats, name, merged)
