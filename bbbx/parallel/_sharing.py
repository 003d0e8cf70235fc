"""The rules for sharing out a tree search: which wing goes to whom, and for how long."""

from bbbx.search.state._path import Path

#: A worker's next task is already in its queue when it ends one, so it never waits for a reply.
TASKS_PER_WORKER = 2


def slice_seconds(elapsed: float, workers: int) -> float:
    """Short at first, when incumbents are frequent, and never so short as to swamp the caller."""
    return max(0.02, min(elapsed / 40, 0.2), 0.004 * workers)


def restock(returned: Path, waiting: list[Path], workers: int) -> None:
    """Keep some of a returned path's shallowest wings, for whoever runs out while it is away."""
    while len(waiting) < TASKS_PER_WORKER * workers + 2 and returned.split(waiting):
        pass


def offer(own: Path, waiting: list[Path]) -> bool:
    """Put the path that promises the most work at the end of `waiting`, if one can be spared.

    That is the one with the weakest bound or, among equals, the shallowest.
    """
    if not waiting:
        return own.split(waiting)
    *best, place = min((path.bound, len(path), place) for place, path in enumerate(waiting))
    for depth, side in own.open_wings()[:1]:
        if [own.wing_bound((depth, side)), depth + 1] < best and own.split(waiting):
            return True
    return _to_the_end(waiting, place)


def _to_the_end(waiting: list[Path], place: int) -> bool:
    waiting.append(waiting[place])
    del waiting[place]
    return True
