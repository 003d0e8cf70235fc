"""The node rules take the same steps however they are run, and a level is small."""

import tracemalloc
from contextlib import nullcontext

import pytest

import bbbx
from bbbx.search.method import _rules, _stall_limit, _tree_search
from bbbx.search.method._tree_search import TreeSearch
from bbbx.search.state import _path
from bbbx.testing import check_result, forced_cuts, forced_tangents, random_case


def counts(result):
    return {name: value for name, value in result.stats.items() if "seconds" not in name}


@pytest.mark.parametrize("kind", ["convex", "mixed", "nonconvex", "flow", "mixed-lagrangian"])
@pytest.mark.parametrize("way", ["default", "classic", "keep", "long"])
def test_a_recorded_search_is_the_same_search(kind, way):
    options = {"classic": way == "classic", "keep": 3 if way == "keep" else 1, "node_limit": 3000}
    nodes = 0
    for seed in range(3):
        case = random_case(kind, seed, max_variables=6)
        tangents, cuts = (forced_tangents, forced_cuts) if way == "long" else (nullcontext,) * 2
        with tangents(), cuts():
            plain, recorded = (
                bbbx.solve(case.problem, record=record, **options) for record in (False, True)
            )
        check_result(case, recorded, proved=False)
        assert counts(plain) == counts(recorded) and plain.bound == recorded.bound
        nodes += plain.stats.nodes
    assert nodes > 3


@pytest.mark.parametrize("kind", ["convex", "mixed", "boolean", "mixed-lagrangian"])
@pytest.mark.parametrize("options", [{"classic": True}, {"keep": 3}])
def test_the_rules_take_the_same_steps_as_plain_python(monkeypatch, kind, options):
    case = random_case(kind, 1, max_variables=6)
    compiled = bbbx.solve(case.problem, node_limit=500, **options)
    monkeypatch.setattr(_tree_search, "unchecked", lambda function: function)
    for module in (_rules, _path, _stall_limit):
        for name, value in vars(module).items():
            if hasattr(value, "py_func") and name != "propagate":
                monkeypatch.setattr(module, name, value.py_func)
    interpreted = bbbx.solve(case.problem, node_limit=500, **options)
    check_result(case, interpreted, proved=False)
    assert counts(interpreted) == counts(compiled) and compiled.stats.nodes > 1


def test_a_level_of_100_000_variables_takes_under_10_kb(monkeypatch):
    """Each answer is a new fractional point, so the search dives one variable at a time."""
    size, held = 100_000, {}

    class Lazy:
        def prepare(self, model):
            return lambda request: bbbx.Answer(
                bbbx.Outcome.SOLVED, (request.lower + request.upper) / 2
            )

    def measured(tree, nodes, advance=TreeSearch.advance):
        tracemalloc.start()
        try:
            for depth in (20, 60):
                while tree.depth < depth:
                    advance(tree, 1)
                held[depth] = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        raise KeyboardInterrupt

    monkeypatch.setattr(TreeSearch, "advance", measured)
    problem = bbbx.Problem(lambda x: -x.sum(), bbbx.Boolean(size))
    options = {"backend": Lazy(), "classic": True, "ranker": "none"}
    bbbx.solve(problem, **options)
    assert (held[60] - held[20]) / 40 < 10_000
