"""Say what a search knows, in the user's own terms."""

import math
from dataclasses import replace

import numpy as np

from bbbx.api._multipliers import multipliers
from bbbx.api._phrases import STOPS, UNPROVED, listed
from bbbx.base._text import counted
from bbbx.presolve._presolved import PresolvedModel
from bbbx.problem._instance import Instance
from bbbx.relaxation._lift import can_lift
from bbbx.result._result import Result
from bbbx.result._values import Milestone, Solution, Status, StoppedBy
from bbbx.result._visits import Trace
from bbbx.search.strategy._global import goes_global
from bbbx.search.strategy._search import Search, Stage

_PROVED = {
    Status.OPTIMAL: "The point is proved optimal within the gap.",
    Status.INFEASIBLE: "It is proved that no point is feasible.",
    Status.UNBOUNDED: "It is proved that the objective improves without limit along a ray.",
}
_NAMED = 3  # functions or variables, at most, in a message
_MILESTONES = 1000  # kept at most: memory does not grow with the search


def unbounded_names(instance: Instance, presolved: PresolvedModel) -> list[str]:
    """The nonlinear variables that presolve finds no finite range for, if a proof needs one."""
    if presolved.infeasible or presolved.convex_without_shift:
        return []
    lower, upper = presolved.postsolve.backward_box(presolved.lower, presolved.upper)
    is_infinite = (np.isinf(lower) | np.isinf(upper)) & instance.model.evaluator.nonlinear
    return [instance.names[j] for j in np.flatnonzero(is_infinite)]


class Reporter:
    def __init__(
        self, instance: Instance, search: Search, trace: Trace | None, history: list[Milestone]
    ) -> None:
        self.search, self.instance, self._trace = search, instance, trace
        self._history = history

    def milestone(self) -> Milestone:
        """Note where the search stands."""
        state, sign = self.search.state, self.instance.sign
        best = state.incumbents.best
        bound = -math.inf if self.search.unbounded else self.search.bound
        fun = sign * best.value + 0.0 if best else None
        now = Milestone(state.limits.elapsed, state.stats.nodes, fun, sign * bound + 0.0)
        if len(self._history) >= _MILESTONES:
            del self._history[1::2]
        self._history.append(now)
        return now

    def so_far(self, stopped_by: StoppedBy) -> Result:
        instance, state = self.instance, self.search.state
        now, status = self.milestone(), self._status()
        solutions = tuple(
            Solution(instance.unflatten(point.x.copy()), instance.sign * point.value + 0.0)
            for point in state.incumbents.points
        )
        return Result(
            x=solutions[0].x if solutions else None,
            fun=now.fun,
            bound=now.bound,
            status=status,
            stopped_by=stopped_by,
            message=self._message(status, stopped_by),
            stats=replace(state.stats, seconds=now.seconds),
            convex=self.search.solvers.presolved.convex_as_written,
            solutions=solutions,
            shifts=dict(self.search.solvers.presolved.shifts),
            history=tuple(self._history),
            trace=self._trace,
            names=instance.own_names,
            local_optimum=status is Status.OPTIMAL
            or (status is Status.FEASIBLE and self.search.is_locally_optimal),
        )

    def final(self, stopped_by: StoppedBy) -> Result:
        found = multipliers(self.instance, self.search)
        return replace(self.so_far(stopped_by), multipliers=found)

    def _status(self) -> Status:
        search = self.search
        if search.unbounded:
            return Status.UNBOUNDED
        if search.incumbents.best is None:
            return Status.INFEASIBLE if search.is_proved else Status.UNKNOWN
        trusted = not search.solvers.presolved.contradicted
        return Status.OPTIMAL if search.is_proved and trusted else Status.FEASIBLE

    def _message(self, status: Status, stopped_by: StoppedBy) -> str:
        presolved = self.search.solvers.presolved
        if status in _PROVED:
            shifted = f" The α-shift made {', '.join(presolved.shifts)} convex."
            is_named = presolved.needs_shift and len(presolved.shifts) <= _NAMED
            others = " The other points are not proved to be the next best."
            is_partial = status is Status.OPTIMAL and not self.search.are_all_proved
            return _PROVED[status] + shifted * is_named + others * is_partial
        found = UNPROVED[status]
        if stopped_by is not StoppedBy.FINISHED:
            return f"{STOPS[stopped_by]}. {found}. {self._outlook()}{self._infinite_ranges()}"
        return f"{found}: {self._obstacle()}{self._infinite_ranges()}{self._doubt()}"

    def _doubt(self) -> str:
        """What keeps a search that has ended by itself from being a success."""
        search = self.search
        if search.is_locally_optimal or not search.incumbents.best:
            return ""
        far = " The problem may be unbounded." if search.may_be_unbounded else ""
        return f" The point was not seen to be a local optimum either.{far}"

    def _outlook(self) -> str:
        """What stands between a search that was stopped and a proof."""
        search, unproved = self.search, self.search.state.stats.unproved
        solvers, presolved = search.solvers, search.solvers.presolved
        if search.refuted or presolved.contradicted or not search.has_modelled_jumps:
            return f"More time would give no proof: {self._obstacle()}"
        if presolved.convex:
            known = "convex by the α-shift" if presolved.needs_shift else "convex"
            failed = f" {counted(unproved, 'node')} could not be bounded."
            is_stuck = unproved and not presolved.needs_shift
            return (
                f"The problem is {known}, but its tree is not finished.{failed if is_stuck else ''}"
            )
        cause = f"{presolved.reason[:1].upper()}{presolved.reason[1:]}"
        if goes_global(solvers):
            return f"{cause}, so a proof needs the global search, which is not finished."
        if solvers.options.prove is False:
            return f"{cause}, and prove=False seeks no proof."
        if presolved.convex_once_fixed is not None:
            held = counted(int(presolved.convex_once_fixed.sum()), "integer variable")
            return f"{cause}, so a proof must enumerate {held}.{self._off_tape()}"
        return f"{cause}.{self._off_tape()}"

    def _off_tape(self) -> str:
        solvers = self.search.solvers
        if solvers.features.global_search and not can_lift(solvers.presolved.unshifted):
            return " The global search needs all the functions on a tape, with no long recurrence."
        return ""

    def _obstacle(self) -> str:
        """Why a search that has ended by itself has no proof."""
        search, unproved = self.search, self.search.state.stats.unproved
        solvers, presolved = search.solvers, search.solvers.presolved
        if search.refuted:
            return "a bound was seen to be wrong, and is dropped."
        if presolved.contradicted or not search.has_modelled_jumps:
            return f"{presolved.reason}."
        if search.out_of_budget:
            return (
                "the search stopped on its own budget. "
                "Give a time_limit or a node_limit, or prove=True, and it goes on."
            )
        if goes_global(solvers):
            return "some ranges could be neither bounded nor split further."
        if presolved.needs_shift and not unproved:
            return "the tree is large. prove=True searches on for a proof."
        if presolved.convex:
            return f"{unproved} node(s) could not be solved or bounded."
        if presolved.convex_once_fixed is not None and not solvers.options.prove:
            return f"{presolved.reason}. prove=True searches on for a proof."
        return f"{presolved.reason}.{self._off_tape()}"

    def _infinite_ranges(self) -> str:
        search = self.search
        names = [self.instance.names[j] for j in search.infinite_ranges]
        if search.stage is Stage.MAIN and goes_global(search.solvers):  # it has not yet begun
            names = unbounded_names(self.instance, search.solvers.presolved)
        return f" The proof may need finite bounds on {listed(names, _NAMED)}." if names else ""
