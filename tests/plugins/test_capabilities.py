"""The search goes by what a plugin declares, and gives the safe treatment to any other."""

import functools
from dataclasses import dataclass, replace

import pytest

import bbbx
from bbbx.testing import check_result, paper_example, random_case
from bbbx_criteria import Reliability, fix_none, nearest_half
from bbbx_grg import GRG


def test_a_criterion_may_keep_the_arrays_of_its_nodes():
    kept = []

    def keeping(node):
        arrays = node.x, node.lower, node.upper, node.candidates, node.down_cost
        kept.append([(array, array.tolist()) for array in arrays])
        return nearest_half(node)

    assert bbbx.solve(paper_example().problem, criterion=keeping, keep=5).fun == 829
    assert len({tuple(node[1][1] + node[2][1]) for node in kept}) > 3
    assert all(array.tolist() == then for node in kept for array, then in node)


def test_a_criterion_that_only_borrows_gets_no_copies():
    seen = []

    def borrowing(node):
        seen.append(node.lower)
        return nearest_half(node)

    borrowing.capabilities = bbbx.Capabilities(borrows_arrays=True)
    assert bbbx.solve(paper_example().problem, criterion=borrowing, keep=5).fun == 829
    assert len(seen) > 3 and seen[0] is seen[1]


def test_a_subclass_of_a_backend_does_not_inherit_its_word():
    @dataclass(frozen=True)
    class InLists(GRG):
        def prepare(self, model):
            def listed(request, solve=super().prepare(model)):  # noqa: B008
                answer = solve(request)
                return answer if answer.x is None else replace(answer, x=answer.x.tolist())

            return listed

    case = random_case("mixed", 1, max_variables=5)
    check_result(case, bbbx.solve(case.problem, backend=InLists(), keep=5))


def test_a_wrapper_of_a_ranker_is_asked():
    calls = []

    @functools.wraps(fix_none)
    def counting(node, fivs):
        calls.append(len(fivs))
        return fix_none(node, fivs)

    case = random_case("boolean", 1, max_variables=9)
    check_result(case, bbbx.solve(case.problem, ranker=counting, classic=True), proved=False)
    assert calls


@pytest.mark.parametrize("criterion", [Reliability, Reliability(observations=9)])
def test_a_criterion_gives_its_own_variant_without_probes(criterion):
    plugin = bbbx.plugins._registry.resolve("criterion", criterion)
    quick = plugin.capabilities.without_probes(plugin.target)
    result = bbbx.solve(paper_example().problem, criterion=quick)
    assert result.fun == 829 and result.stats.probes == 0
