"""The pictures are read back from their figures, and held against what they should show."""

import dataclasses
import io
import math
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import bbbx
from bbbx import Milestone, Result, Stats, Status, StoppedBy, plot, testing
from bbbx.plot._placement import lay_out
from bbbx.result._visits import Reason, Trace, Visit

INF, NAN = math.inf, math.nan
HOSTILE = "_$\\x$\x1b"


@pytest.fixture(scope="module")
def paper():
    return bbbx.solve(testing.paper_example().problem, classic=True, record=True)


def drawn(figure):
    """The axes of a figure, once it has been rendered."""
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes[0]


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def texts(ax):
    return [text.get_text() for text in ax.texts]


def result_with(history):
    """A result whose history is these (seconds, fun, bound)."""
    milestones = tuple(Milestone(seconds, 1, fun, bound) for seconds, fun, bound in history)
    seconds, fun, bound = history[-1] if history else (0.0, None, -INF)
    status = Status.UNKNOWN if fun is None else Status.FEASIBLE
    stats = Stats(seconds=seconds)
    return Result(None, fun, bound, status, StoppedBy.FINISHED, "", stats, history=milestones)


def chain(length, deep):
    """One long wing, or one long dive."""
    visits = [Visit(0, None, (), None, 0.0, "A2", None)]
    for k in range(1, length):
        parent, fixed = (k - 1, ((0, 0.0),) * k) if deep else (0, ((0, float(k)),))
        visits.append(Visit(k, parent, fixed, None, 1.0, "", None if deep else Reason.LOCAL, 1))
    return Trace(visits, ("k",))


def test_the_papers_tree(paper):
    ax = drawn(plot.tree(paper))
    counts = {label: len(points) for label, points in curves(ax).items()}
    assert counts == {"accepted": 8, "new incumbent": 3, "refused": 14, "FIV": 1}
    assert {"root", "x[0]=3", "x[2]=6", "17419", "934", "829"} <= set(texts(ax))
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("kind", ["convex", "boolean", "nonconvex"])
def test_wings_lead_away_from_their_origin(paper, kind):
    problems = [testing.random_case(kind, seed, max_variables=6).problem for seed in range(3)]
    for trace in [paper.trace, *(bbbx.solve(p, classic=True, record=True).trace for p in problems)]:
        spots = lay_out(trace)
        assert [spot.visit for spot in spots if spot.visit] == list(trace)
        for level in {spot.level for spot in spots}:
            assert (np.diff(sorted(s.x for s in spots if s.level == level)) >= 1 - 1e-9).all()
        for spot in (spot for spot in spots[1:] if spot.visit):
            assert np.sign(spot.x - spot.previous.x) == spot.visit.wing
            assert path_to(spot) == spot.visit.fixed


def path_to(spot):
    """What the picture says that a node fixes: follow the arcs back to the root."""
    fixed = {}
    while spot.previous:
        fixed.setdefault(spot.level, spot.fixed)
        spot = spot.previous
    return tuple(fixed[level] for level in sorted(fixed))


@pytest.mark.parametrize(("length", "deep"), [(20_000, False), (1500, True)])
def test_a_large_tree_has_every_node_and_no_label(length, deep):
    ax = drawn(plot.tree(chain(length, deep)))
    assert sum(map(len, curves(ax).values())) == length
    assert ("refused locally, or given up" in curves(ax)) != deep
    assert not ax.texts


def test_a_tree_with_one_node_or_none(paper):
    assert texts(drawn(plot.tree(chain(1, False))))[0] == "root"
    problem = testing.paper_example().problem
    for limit in ({"node_limit": 0}, {"time_limit": 1e-9}):
        result = bbbx.solve(problem, record=True, **limit)
        assert drawn(plot.tree(result)).get_title().startswith("0 nodes")


def test_a_saved_result_gives_the_same_tree(paper):
    again = Result.from_json(paper.to_json())
    assert texts(plot.tree(again).axes[0]) == texts(plot.tree(paper).axes[0])


def test_names_stay_text():
    trace = dataclasses.replace(chain(2, False), names=(HOSTILE,))
    assert "_$\\x$\\x1b=1" in texts(drawn(plot.tree(trace)))
    legend = drawn(plot.profile([[1.0]], [HOSTILE])).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_$\\x$\\x1b"]


def test_progress_of_a_solve(paper):
    shown = curves(drawn(plot.progress(paper)))
    incumbents = shown["incumbent"][:, 1]
    assert list(dict.fromkeys(incumbents[~np.isnan(incumbents)])) == [17419, 934, 829]
    assert shown["bound"][-1, 1] == pytest.approx(829)


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ([(1, None, INF), (2, 3, 9), (4, 5, 6)], {"incumbent": [NAN, 3, 5], "bound": [NAN, 9, 6]}),
        ([(1, 2, -INF), (2, 1, -INF)], {"incumbent": [2, 1], "no bound": [NAN, NAN]}),
        ([(1, None, 2), (2, None, INF)], {"no incumbent": [NAN, NAN], "bound": [2, NAN]}),
        ([(1, 1e9, -1e7), (2, 3, 2)], {"incumbent": [1e9, 3], "bound": [-1e7, 2]}),
        ([(1, None, -INF)], {"no incumbent": [NAN], "no bound": [NAN]}),
        ([], {"no incumbent": [], "no bound": []}),
    ],
)
def test_progress_shows_what_is_finite(history, expected):
    ax = drawn(plot.progress(result_with(history)))
    shown = {label: points[:, 1] for label, points in curves(ax).items()}
    np.testing.assert_equal(shown, expected)
    low, high = ax.get_ylim()
    assert not any(((values < low) | (values > high)).any() for values in shown.values())


def test_a_profile_counts_the_problems_within_each_factor():
    times = [[1, 2, NAN], [6, 2, NAN], [NAN, 5, NAN], [NAN, NAN, NAN], [0, 0, NAN]]
    shown = curves(drawn(plot.profile(times, ["a", "b", "c"])))
    assert shown["a"][:-1].tolist() == [[1, 0.4], [3, 0.6]]
    assert shown["b"][:-1].tolist() == [[1, 0.6], [2, 0.8]]
    assert [points[-1, 1] for points in shown.values()] == [0.6, 0.8, 0]


def test_a_profile_of_a_study():
    def broken(node):
        raise RuntimeError

    study = bbbx.compare(
        testing.paper_example().problem, criteria=["max-min", broken], classic=True
    )
    shown = curves(drawn(plot.profile(study)))
    assert {label: points[-1, 1] for label, points in shown.items()} == {"max-min": 1, "broken": 0}


def test_pictures_go_into_the_callers_axes(paper):
    figure = Figure(figsize=(6, 3))
    axes = figure.subfigures(1, 2)[0].subplots(1, 3)
    assert plot.tree(paper, ax=axes[0]) is figure
    assert plot.progress(paper, ax=axes[1]) is figure
    assert plot.profile([[1, 2]], ["a", "b"], ax=axes[2]) is figure
    assert all(ax.lines for ax in axes)
    assert not axes[0].texts  # there is no room for them


def test_a_notebook_can_show_a_picture(paper):
    assert plot.progress(paper)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: plot.tree(dataclasses.replace(result, trace=None)), "record=True"),
        (lambda result: plot.tree(result.x), "result of a solve"),
        (lambda result: plot.progress(result.history), "result of a solve"),
        (lambda result: plot.progress(result, ax=Figure()), "one matplotlib Axes"),
        (lambda result: plot.profile(result), "bbbx.compare"),
        (lambda result: plot.profile([[1, 2]], "ab"), "1 name"),
        (lambda result: plot.profile([1, 2], ["a", "b"]), "a row for each problem"),
    ],
)
def test_bad_input(paper, call, message):
    with pytest.raises(bbbx.InputError, match=message):
        call(paper)


def test_without_matplotlib_each_picture_names_the_extra():
    script = """
import sys
sys.modules["matplotlib"] = None
import bbbx.plot
for name in bbbx.plot.__all__:
    try:
        getattr(bbbx.plot, name)(None)
    except bbbx.MissingExtraError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.count('pip install ".[plot]"') == 3, done.stderr
