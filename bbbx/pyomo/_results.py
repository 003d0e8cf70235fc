"""An answer as Pyomo's `SolverResults`, and in the model."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.environ import ConcreteModel, SymbolMap, maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from bbbx.formats import _sol
from bbbx.pyomo._model_file import ModelFile
from bbbx.pyomo._run import SolverReply
from bbbx.result._values import StoppedBy

_AT_LIMIT = {
    StoppedBy.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    StoppedBy.NODE_LIMIT: TerminationCondition.maxIterations,
    StoppedBy.INTERRUPT: TerminationCondition.userInterrupt,
}
#: Pyomo's own reader would call an unproved point optimal, and every limit one on iterations.
CONDITIONS = {
    0: TerminationCondition.optimal,
    _sol.UNPROVED: TerminationCondition.feasible,
    200: TerminationCondition.infeasible,
    300: TerminationCondition.unbounded,
    _sol.UNBOUNDED_WITHOUT_POINT: TerminationCondition.unbounded,
    # GDPopt fails on `noSolution`. It takes `other` to mean just that.
    _sol.NOTHING_FOUND: TerminationCondition.other,
} | {
    first + _sol.LIMITS[limit]: condition
    for first in (_sol.LIMIT_WITH_POINT, _sol.LIMIT_WITHOUT_POINT)
    for limit, condition in _AT_LIMIT.items()
}
#: The ends with no point and no proof, other than by Ctrl-C.
WITHOUT_POINT = {_sol.NOTHING_FOUND} | {
    _sol.LIMIT_WITHOUT_POINT + _sol.LIMITS[limit]
    for limit in (StoppedBy.TIME_LIMIT, StoppedBy.NODE_LIMIT)
}
_OF_SOLUTION = {
    TerminationCondition.optimal: SolutionStatus.optimal,
    TerminationCondition.feasible: SolutionStatus.feasible,
    TerminationCondition.unbounded: SolutionStatus.unbounded,
}


def summary(answer: SolverReply, file: ModelFile) -> SolverResults:
    """All but the point."""
    results, condition = SolverResults(), CONDITIONS[answer.code]
    problem, solver = results.problem, results.solver
    worst = -math.inf if answer.is_maximised else math.inf
    fun = worst if answer.fun is None else answer.fun
    bound = worst if condition is TerminationCondition.infeasible else answer.bound
    problem.lower_bound, problem.upper_bound = (fun, bound) if answer.is_maximised else (bound, fun)
    problem.sense = maximize if answer.is_maximised else minimize
    problem.number_of_variables = len(file.variables or answer.x)
    problem.number_of_constraints = len(file.constraints or answer.duals)
    solver.name, solver.id, solver.error_rc = "bbbx", answer.code, 0
    solver.termination_condition = condition
    is_ok = condition in (TerminationCondition.optimal, TerminationCondition.feasible)
    solver.status = SolverStatus.ok if is_ok else SolverStatus.warning
    solver.message = _message(answer)
    return results


def _message(answer: SolverReply) -> str:
    return answer.message.replace(": ", ", ")  # Pyomo writes it into YAML as it is


def solution_of(answer: SolverReply, suffixes: Sequence[str]) -> Solution:
    """The point, under the file's symbols. As for any solver, a suffix is named by a pattern."""

    def is_wanted(name: str) -> bool:
        return any(re.match(pattern, name) for pattern in suffixes)

    solution = Solution()
    solution.status = _OF_SOLUTION.get(CONDITIONS[answer.code], SolutionStatus.stoppedByLimit)
    solution.message = _message(answer)
    solution.gap = None if answer.fun is None else abs(answer.fun - answer.bound)
    solution.variable.update({f"v{j}": {"Value": value} for j, value in enumerate(answer.x)})
    for name, values in variable_suffixes(answer).items():
        if is_wanted(name):
            for entry, number in zip(solution.variable.values(), values, strict=False):
                entry[name] = number
    if is_wanted("dual"):
        solution.constraint.update({f"c{i}": {"Dual": y} for i, y in enumerate(answer.duals)})
    solution.objective["o0"] = {"Value": answer.fun}
    if is_wanted("bestbound") and math.isfinite(answer.bound):
        solution.objective["o0"]["bestbound"] = answer.bound
    return solution


def variable_suffixes(answer: SolverReply) -> dict[str, Sequence[float]]:
    """The reduced costs and their two parts, by the names of their suffixes."""
    parts = answer.lower_duals, answer.upper_duals
    costs = [lower + upper for lower, upper in zip(*parts, strict=True)]
    return {"rc": costs, **dict(zip(_sol.BOUND_DUALS, parts, strict=True))}


def import_suffixes(model: Any) -> dict[str, Any]:
    if isinstance(model, IBlock):
        return {s.storage_key: s for s in import_suffix_generator(model, descend_into=False)}
    return dict(active_import_suffix_generator(model))


def deliver(
    model: Any, file: ModelFile, results: SolverResults, solution: Solution | None, load: bool
) -> SolverResults:
    """Put the point into the model, or else into the results in a form that the model can load."""
    is_kernel = isinstance(model, IBlock)
    if not is_kernel and not hasattr(model, "solutions"):  # a block, not a whole model
        model.solutions = ModelSolutions(model)
    if load:
        for suffix in import_suffixes(model).values():
            suffix.clear()
        if not is_kernel:  # this forgets earlier points, and warns as for any solver
            model.solutions.load_from(results)
    if solution is None:
        return results
    symbols = _symbols(solution, file)
    if is_kernel:
        solution.symbol_map = symbols
        results.solution.insert(solution)
        if load:
            model.load_solution(solution)
    elif load:
        model.solutions.add_symbol_map(symbols)
        model.solutions.select(model.solutions.add_solution(solution, id(symbols)))
    else:
        with contextlib.suppress(ImportError, AttributeError):  # before Pyomo 6.9.4
            from bbbx.pyomo._carrier import with_symbols

            return with_symbols(results, solution, symbols)
        _store_by_name(solution, symbols, results)
    return results


def _symbols(solution: Solution, file: ModelFile) -> SymbolMap:
    """The components behind a solution's symbols. An entry that has none is dropped."""
    symbols = SymbolMap()
    for letter, entries, components in (
        ("v", solution.variable, file.variables),
        ("c", solution.constraint, file.constraints),
        ("o", solution.objective, file.objectives),
    ):
        symbols.addSymbols((component, f"{letter}{k}") for k, component in components.items())
        for symbol in entries.keys() - symbols.bySymbol.keys():
            del entries[symbol]
    return symbols


def _store_by_name(solution: Solution, symbols: SymbolMap, results: SolverResults) -> None:
    """An older Pyomo has no public way to send a symbol map with results, but it loads by name."""
    # Only a solution that comes from `store_to` is read so. An empty model gives an empty one.
    empty, no_symbols = ConcreteModel(), SymbolMap()
    empty.solutions.add_symbol_map(no_symbols)
    empty.solutions.add_solution(solution, id(no_symbols))
    empty.solutions.store_to(results)
    for kind in ("variable", "constraint", "objective"):
        named = getattr(results.solution(0), kind)
        for symbol, entry in getattr(solution, kind).items():
            # A name is found only if it is active at the load, and a program may have moved on to
            # another objective by then. The value alone loads nothing.
            if kind == "objective" and entry.keys() == {"Value"}:
                continue
            named[symbols.bySymbol[symbol].name] = entry
