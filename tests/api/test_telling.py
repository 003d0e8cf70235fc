"""What `describe`, messages, progress, nodes and pictures tell the user."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from nl_files import PLANT

import bbbx
from bbbx.cli._main import main
from bbbx.testing import paper_example


def mixer():
    return bbbx.Problem(
        lambda v: (v["k"] - 1.4) ** 2 + v["flow"] + v["share"],
        {
            "flow": bbbx.Real(0),
            "k": bbbx.Integer(0, 4),
            "on": bbbx.Boolean(),
            "share": bbbx.Real(0, 1),
        },
        inequalities=lambda v: [v["share"] - v["on"], jnp.exp(v["share"]) - 2],
        equalities=lambda v: v["flow"] * v["share"] - 0.3 * v["k"],
        constraint_names=["switch", "heat", "blend\x1b"],
    )


def test_describe_names_what_is_in_the_way():
    found = bbbx.describe(mixer())
    assert not found.convex and not found.off_tape and found.needs_bounds == ("flow",)
    assert found.obstacles == {"blend\x1b": ("flow", "share")}
    for words in (
        "4: 2 continuous, 1 Boolean, 1 integer",
        "minimise a quadratic function",
        "2 inequalities: 1 linear, 1 nonlinear",
        "1 equality: 1 quadratic",
        "finite bounds on flow",
        "global search",
    ):
        assert words in str(found)
    assert "\x1b" not in str(found)


def test_describe_follows_args_and_tells_a_proof_from_a_declaration():
    problem = bbbx.Problem(lambda x, a: a * jnp.exp(x), bbbx.Real(), args=(1.0,))
    assert "proved convex" in str(bbbx.describe(problem))
    assert not bbbx.describe(problem).needs_bounds
    assert bbbx.describe(problem, args=(-1.0,)).obstacles == {"objective": ("x",)}
    problem.convex = True
    assert "your word" in str(bbbx.describe(problem))


def test_describe_says_what_runs_through_xla():
    def halved(x):
        return lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)

    found = bbbx.describe(bbbx.Problem(halved, bbbx.Real(0, 9)))
    assert list(found.off_tape) == ["objective"] and "through XLA: objective" in str(found)
    assert "while" in found.off_tape["objective"]


def test_the_describe_command(tmp_path, capsys):
    (tmp_path / "plant.nl").write_text(PLANT)
    assert main(["describe", str(tmp_path / "plant.nl")]) == 0
    assert capsys.readouterr().out == f"{bbbx.describe(bbbx.read_nl(tmp_path / 'plant.nl'))}\n"
    assert main(["describe", str(tmp_path / "missing.nl")]) == 2


def test_progress_shows_the_stages_of_set_up(capsys):
    bbbx.solve(paper_example().problem, progress=True)
    lines = capsys.readouterr().err.splitlines()
    words = "tracing", "incumbent", "derivatives", "convexity", "root", "nodes"
    for line, word in zip(lines[: len(words)], words, strict=True):
        assert word in line


def test_a_result_at_a_limit_says_what_prevents_a_proof():
    message = bbbx.solve(mixer(), node_limit=0).message
    assert message.startswith("The node limit was reached")
    assert "blend" in message and "finite bounds on flow" in message
    assert "is convex" in bbbx.solve(paper_example().problem, node_limit=1).message
    assert "while tracing" in bbbx.solve(mixer(), time_limit=0).message


def test_a_criterion_and_a_ranker_see_the_names():
    seen = []

    def criterion(node):
        seen.append((node.names, node.own.tolist()))
        return bbbx.Branch(node.candidates[0], True)

    def ranker(node, fivs):
        seen.append((node.names, node.own.tolist()))
        return []

    problem = bbbx.Problem(
        lambda v: jnp.abs(v["a"] - 1.5) + v["b"], {"a": bbbx.Integer(0, 3), "b": bbbx.Boolean()}
    )
    bbbx.solve(problem, criterion=criterion, ranker=ranker, classic=True)
    assert len(seen) >= 2
    assert all(each == (("a", "b", "#2"), [True, True, False]) for each in seen)


def test_a_splitter_sees_the_names():
    def splitter(node):
        assert len(node.names) == len(node.own) == len(node.x) > 2
        assert np.array(node.names)[node.own].tolist() == ["x[0]", "x[1]"]
        return bbbx.Split(node.candidates[0], node.point[node.candidates[0]], True)

    problem = bbbx.Problem(
        lambda x: jnp.sin(3 * x[0] * x[1]) + x @ x / 9, bbbx.Real(-2, 3, shape=2)
    )
    assert bbbx.solve(problem, splitter=splitter).stats.splits > 0


def test_compare_explains_its_column_heads():
    text = str(bbbx.compare([paper_example().problem], criteria=["max-min"]))
    starts = {line.split()[0] for line in text.splitlines() if line}
    assert {"φ", "NTE", "NTO", "NSPA", "NRFT"} <= starts


@pytest.mark.parametrize("classic", [True, False])
def test_the_tree_picture_counts_as_the_result_does(classic):
    result = bbbx.solve(paper_example().problem, classic=classic, record=True)
    assert sum(visit.counted for visit in result.trace) == result.stats.nodes
    title = bbbx.plot.tree(result).axes[0].get_title()
    assert title.startswith(f"{result.stats.nodes} nodes, {result.stats.accepted} accepted")


def test_the_tree_picture_of_one_sweep_among_several():
    result = bbbx.solve(mixer(), record=True)
    title = bbbx.plot.tree(result).axes[0].get_title()
    assert result.trace.later and title.startswith(f"{result.stats.nodes} nodes, of which")
