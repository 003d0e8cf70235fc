"""The rules for sharing out a sweep: which wing goes to whom, and for how long."""

from bbbx.search.state._path import Path, split

#: A worker's next task is already in its queue when it ends one, so it never waits for a reply.
TASKS_PER_WORKER = 2


def slice_seconds(elapsed: float, workers: int) -> float:
    """Short at first, when incumbents are frequent, and never so short as to swamp the caller."""
    return max(0.02, min(elapsed / 40, 0.2), 0.004 * workers)


def restock(returned: Path, waiting: list[Path], workers: int) -> None:
    """Keep some of a returned path's shallowest wings, for whoever runs out while it is away."""
    while len(waiting) < TASKS_PER_WORKER * workers + 2 and split(returned, waiting):
        pass


def offer(own: Path, waiting: list[Path]) -> bool:
    """Put the shallowest wing that can be spared at the end of `waiting`, if there is one."""
    if not waiting:
        return split(own, waiting)
    depth, place = min((len(path), place) for place, path in enumerate(waiting))
    if any(wing.is_open for level in own[: depth - 1] for wing in level.wings):
        return split(own, waiting) or _to_the_end(waiting, place)
    return _to_the_end(waiting, place)


def _to_the_end(waiting: list[Path], place: int) -> bool:
    waiting.append(waiting[place])
    del waiting[place]
    return True
