"""Share out the work among the primal heuristics."""


class Scheduler:
    """One for each solve."""
