"""Results that carry a symbol map, so that they load whatever has since happened to the model.

The public way to get such results is Pyomo's bridge from its newer interface to the older one.
"""

from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import Results
from pyomo.environ import ConcreteModel, SymbolMap
from pyomo.opt import Solution, SolverResults


class _NoVariables:
    def get_vars(self) -> dict[Any, float]:
        return {}

    get_primals = get_vars  # its name before Pyomo 6.10.1


class _Empty(SolverBase):
    """Answers the empty model with its one point."""

    def solve(self, model: Any, **keywords: Any) -> Results:
        results = Results()
        results.incumbent_objective, results.solution_loader = 0.0, _NoVariables()
        return results


class _Bridge(LegacySolverWrapper, _Empty):
    pass


def with_symbols(summary: SolverResults, solution: Solution, symbols: SymbolMap) -> SolverResults:
    results = _Bridge().solve(ConcreteModel(), load_solutions=False)
    results.solution(0).symbol_map.addSymbols((c, name) for name, c in symbols.bySymbol.items())
    results.clear()  # the sections go, and the map stays
    results.update(summary)
    results.solution.insert(solution)
    return results
