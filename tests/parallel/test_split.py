"""Splitting a real search at any point covers each leaf exactly once."""

import functools
import itertools
import sys
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from long_searches import Inline

import bbbx
from bbbx.parallel import _coordinator
from bbbx.parallel._sharing import offer, restock
from bbbx.search.state._path import Path
from bbbx.search.strategy import _search

BOXES = [(1, 1, 1, 1), (3, 2, 1), (5, 3), (2, 2, 2)]


@pytest.fixture(autouse=True)
def walker_from_the_start(monkeypatch):
    monkeypatch.setattr(_search, "_WORK_BEFORE_CUTS", 0)


@functools.cache
def bowl(tops):
    variables = bbbx.Integer(0, np.array(tops))
    return bbbx.Problem(lambda x, c: jnp.sum((x - c) ** 2), variables, args=np.zeros(len(tops)))


def open_leaves(paths, leaves):
    """The leaves under each open wing, by the levels' variables and values alone."""
    found = []
    for path in paths:
        levels = path.levels()
        for depth, side in path.open_wings():
            level, wing = levels[depth], path.wings(depth)[side]
            low, high = sorted((wing.next, wing.last))
            found += [
                leaf
                for leaf in leaves
                if low <= leaf[level.variable] <= high
                and all(leaf[above.variable] == above.low for above in levels[:depth])
            ]
    return sorted(found)


def change_paths(tree):
    tree.waiting.insert(0, tree.path)
    tree.path = tree.waiting.pop()


MOVES = {
    "step": lambda tree: tree.advance(1),
    "split": lambda tree: tree.path.split(tree.waiting),
    "offer": lambda tree: offer(tree.path, tree.waiting),
    "restock": lambda tree: restock(tree.path, tree.waiting, 1),
    "change paths": change_paths,
}


@settings(max_examples=100)
@given(
    tops=st.sampled_from(BOXES),
    centre=st.lists(st.sampled_from([-1, 0.3, 0.6, 1.4, 2.5, 7]), min_size=4, max_size=4),
    moves=st.lists(st.sampled_from(["step", *MOVES]), max_size=80),
    classic=st.booleans(),
    ranker=st.sampled_from(["none", "index"]),
)
def test_each_leaf_is_covered_exactly_once(tops, centre, moves, classic, ranker):
    leaves = list(itertools.product(*(range(top + 1) for top in tops)))
    script = iter(moves)

    def walk(tree):
        move, before = next(script, "step"), open_leaves(tree.paths, leaves)
        MOVES[move](tree)
        after = open_leaves(tree.paths, leaves)
        assert len(set(after)) == len(after)
        assert set(after) <= set(before) if move == "step" else after == before

    # With room for every leaf there is no cutoff, so the search must reach them all.
    options = {"keep": len(leaves) + 1, "classic": classic, "ranker": ranker, "record": True}
    with mock.patch.object(_search.Search, "walker", side_effect=walk) as walker:
        result = bbbx.solve(bowl(tops), args=np.array(centre[: len(tops)], float), **options)
    assert walker.called
    assert sorted(tuple(solution.x) for solution in result.solutions) == leaves
    nodes = [frozenset(visit.fixed) for visit in result.trace]
    assert len(set(nodes)) == len(nodes)


def test_the_shallowest_wing_goes_first_and_the_last_one_stays():
    depths = []

    def walk(tree):
        if not depths and len(tree.path.open_wings()) >= 4:
            expected = [depth for depth, _ in tree.path.open_wings()]
            while tree.path.split(tree.waiting):
                depths.append(len(tree.waiting[-1]) - 1)
            assert depths == expected[:-1]
            assert [len(path.open_wings()) for path in tree.paths] == [1] * len(expected)
        tree.advance(1)

    with mock.patch.object(_search.Search, "walker", side_effect=walk):
        bbbx.solve(bowl((2, 2, 2)), args=np.full(3, 0.6))
    assert len(depths) >= 3


@settings(max_examples=40)
@given(steps=st.integers(0, 25), lower=st.tuples(*[st.integers(0, 1)] * 3), top=st.integers(1, 2))
def test_a_tighter_root_box_drops_exactly_the_leaves_outside_it(steps, lower, top):
    leaves = list(itertools.product(range(3), repeat=3))
    inside = {leaf for leaf in leaves if min(np.subtract(leaf, lower)) >= 0 and max(leaf) <= top}

    def walk(tree):
        tree.advance(steps)
        before = open_leaves(tree.paths, inside)
        tree.path.confine(np.array(lower, float), np.full(3, float(top)))
        assert open_leaves(tree.paths, inside) == before
        for depth, side in tree.path.open_wings():
            level, wing = tree.path.levels()[depth], tree.path.wings(depth)[side]
            for value in (wing.next, wing.last):
                node = tree.path.node(depth)
                corners = node.lower, node.upper
                for corner in corners:
                    corner[level.variable] = value
                assert set(map(tuple, corners)) <= inside
        raise KeyboardInterrupt

    with mock.patch.object(_search.Search, "walker", side_effect=walk):
        result = bbbx.solve(bowl((2, 2, 2)), args=np.full(3, 0.6), keep=28, ranker="index")
    assert result.stopped_by == "interrupt"


def test_ctrl_c_at_any_line_of_the_coordinator_would_lose_no_leaf(monkeypatch):
    monkeypatch.setattr(_coordinator, "_STEPS", 1)
    monkeypatch.setattr(_coordinator, "slice_seconds", lambda elapsed, workers: 0.0)
    leaves, trees, places = list(itertools.product(range(3), repeat=3)), [], set()

    def trace(frame, event, argument):
        code = frame.f_code
        watched = code.co_filename.endswith(("_coordinator.py", "_sharing.py"))
        if code.co_qualname == "Coordinator.__call__":
            trees[:] = [frame.f_locals["tree"]]
        if not (trees and (watched or code in (Path.split.__code__, Path.split_off.__code__))):
            return None
        found = {tuple(point.x) for point in trees[0].state.incumbents.points}
        assert found.union(open_leaves(trees[0].paths, leaves)) == set(leaves)
        places.add(code.co_name)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        bbbx.solve(bowl((2, 2, 2)), args=np.full(3, 0.6), keep=28, executor=Inline())
    finally:
        sys.settrace(before)
    assert places >= {"split", "restock", "_send", "_settle", "_to_the_end"}
