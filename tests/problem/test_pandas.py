"""pandas frames and series, in a closure and in args."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbbx

pd = pytest.importorskip("pandas")

PAIR = bbbx.Integer(0, 9, shape=2)


def frame():
    return pd.DataFrame({"c": [2.2, 6.9], "d": [1.0, 4.0]}, index=["p", "q"])


def misfit(k, target):
    return jnp.sum((k - target) ** 2)


def test_a_frame_in_a_closure_is_read_at_each_solve():
    data = frame()
    problem = bbbx.Problem(lambda k: misfit(k, data["c"].to_numpy()), PAIR)
    assert bbbx.solve(problem).x.tolist() == [2, 7]
    data.loc["p", "c"] = 5.0
    assert bbbx.solve(problem).x.tolist() == [5, 7]


READINGS = {
    "a column": lambda d: d["c"],
    "an attribute": lambda d: d.c * len(d) / d.shape[0],
    "to_numpy": lambda d: d["c"].to_numpy(),
    "asarray": lambda d: jnp.asarray(d["c"]),
    "labels": lambda d: jnp.array([d.loc["p", "c"], d["c"]["q"]]),
    "an array": lambda d: d[:, 0],
}


@pytest.mark.parametrize("reading", READINGS)
def test_a_frame_in_args(reading):
    data = frame()
    problem = bbbx.Problem(lambda k, d: misfit(k, READINGS[reading](d)), PAIR, args=(data,))
    assert bbbx.solve(problem).x.tolist() == [2, 7]
    data.loc["p", "c"] = 5.0
    assert bbbx.solve(problem).x.tolist() == [5, 7]
    assert bbbx.solve(problem, args=(data + 1,), retrace=False).x.tolist() == [6, 8]


def test_a_frame_with_text_and_a_series_in_args():
    data, series = frame().assign(name=["pump", "valve"]), frame()["d"]
    summed = bbbx.Problem(lambda k, d, s: misfit(k, d["c"] + s * k[0] * 0), PAIR)
    assert bbbx.solve(summed, args=(data, series)).x.tolist() == [2, 7]
    labelled = bbbx.Problem(lambda k, s: misfit(k, s["q"]), PAIR, args=(series,))
    assert bbbx.solve(labelled).x.tolist() == [4, 4]


def test_a_frame_in_args_goes_with_a_checkpoint_and_a_solution_map(tmp_path):
    data, path = frame(), tmp_path / "search.json"
    problem = bbbx.Problem(lambda k, d, a: a * misfit(k, d["c"]), PAIR, args=(data, 1.0))
    assert bbbx.solve(problem, checkpoint=path).x.tolist() == [2, 7]
    with pytest.raises(bbbx.InputError, match="saved for another problem"):
        bbbx.solve(problem, args=(data + 1, 1.0), checkpoint=path)
    solved = bbbx.solution_map(problem)
    assert jax.grad(lambda a: solved(data, a)[1])(3.0) == pytest.approx(0.2**2 + 0.1**2)


def test_what_cannot_work_names_the_cure():
    data = frame()
    with pytest.raises(bbbx.InputError, match=r"a pandas object.*to_numpy"):
        bbbx.solve(bbbx.Problem(lambda k: jnp.dot(k, data["c"]), PAIR))
    with pytest.raises(bbbx.InputError, match=r"(?s)none of these ways.*Use jax\.numpy"):
        bbbx.solve(bbbx.Problem(lambda k, d: d["c"] @ np.exp(k), PAIR, args=(data,)))


def test_a_method_of_a_table_never_has_another_answer_than_in_pandas():
    """The deviation of (0, 10) is 7.07 in pandas, and 5 on an array."""
    series, line = pd.Series([0.0, 10.0]), bbbx.Integer(0, 9)
    assert bbbx.solve(bbbx.Problem(lambda k, s: misfit(k, s.std()), line, args=(series,))).x == 7
    assert bbbx.solve(bbbx.Problem(lambda k, s: misfit(k, jnp.std(s)), line, args=(series,))).x == 5
    mixed = bbbx.Problem(lambda k, d: misfit(k - d["c"], d["c"].std()), PAIR, args=(frame(),))
    with pytest.raises(bbbx.InputError, match=r"std\(\) has another answer in pandas"):
        bbbx.solve(mixed)
    agreed = bbbx.Problem(lambda k, s: misfit(k - s / 10, s.mean()), PAIR, args=(series,))
    assert bbbx.solve(agreed).x.tolist() == [5, 6]
