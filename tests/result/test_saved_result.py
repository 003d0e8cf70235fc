import dataclasses
import json
import math
from collections import OrderedDict, namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from places import FIXTURES

import bbbx

FIXTURE = FIXTURES / "result-1.json"
Pair = namedtuple("Pair", ["on", "flow"])


@pytest.fixture(scope="module")
def result():
    """Maximised, α-shifted, and with every kind of container. Its optimum is worked out below."""

    def profit(v):
        on, flow = v["pair"]
        rest = v["more"][0][7], v["more"][1][0]
        return 3 * on[0, 0] * on[0, 1] - jnp.sum(on) - (flow - 2) ** 2 + sum(rest)

    variables = {
        "pair": Pair(bbbx.Boolean(shape=(1, 2)), bbbx.Real(0, 5)),
        "more": [{7: bbbx.Real(0, 1)}, (bbbx.Integer(0, 2), None)],
    }
    problem = bbbx.Problem(
        profit, variables, inequalities=lambda v: {"cap": v["pair"].flow - 1}, maximize=True
    )
    return bbbx.solve(problem, keep=2, record=True)


def assert_same(first, second):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        first, second = (
            {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
            for part in (first, second)
        )
    if isinstance(first, dict):
        assert list(first) == list(second)
        assert_same(list(first.values()), list(second.values()))
    elif isinstance(first, list | tuple):
        assert type(first).__name__ == type(second).__name__
        assert getattr(first, "_fields", None) == getattr(second, "_fields", None)
        for one, other in zip(first, second, strict=True):
            assert_same(one, other)
    else:
        assert isinstance(first, np.ndarray) == isinstance(second, np.ndarray)
        np.testing.assert_array_equal(first, second, strict=True)


def test_the_whole_result_survives(result, tmp_path):
    assert result.shifts and result.history and len(result.trace) > 1
    result.save(tmp_path / "the result.json")
    loaded = bbbx.Result.load(str(tmp_path / "the result.json"))
    assert_same(result, loaded)
    assert (repr(loaded), str(loaded.trace)) == (repr(result), str(result.trace))
    assert loaded.status is bbbx.Status.OPTIMAL
    assert jax.tree.structure(loaded.x) == jax.tree.structure(loaded.solutions[1].x)


def test_a_file_of_version_1_still_loads():
    loaded = bbbx.Result.load(FIXTURE)
    # Both switches on give 3 − 2, the capped flow costs 1, and the others add 1 + 2.
    assert (loaded.status, loaded.fun) == ("optimal", pytest.approx(3.0))
    assert loaded.x["pair"].on.tolist() == [[1.0, 1.0]]
    assert loaded.x["more"][1] == (2.0, None)
    assert loaded.multipliers.inequalities["cap"] == pytest.approx(-2.0)
    assert [solution.fun for solution in loaded.solutions] == pytest.approx([3.0, 2.0])
    assert loaded.trace[0].parent is None
    assert loaded.stats.nodes > 0


@pytest.mark.parametrize(
    "x",
    [
        None,
        np.array([math.inf, -math.inf, math.nan, 5e-324, 0.1]),
        OrderedDict([("z", np.zeros((0, 2))), ("é\x1b", np.float64(1))]),
        {(1, "a"): np.ones(1), (2, "type"): [], 0.5: ()},
    ],
)
def test_odd_values_are_strict_json(result, x):
    odd = dataclasses.replace(result, x=x, fun=None, bound=math.inf, multipliers=None, trace=None)
    json.loads(odd.to_json(), parse_constant=pytest.fail)
    assert_same(odd, bbbx.Result.from_json(odd.to_json()))


def test_a_class_of_the_users_own_comes_back_as_a_dict(result):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Plant:
        size: np.ndarray
        parts: list

    own = dataclasses.replace(result, x=Plant(np.ones(2), [np.zeros(1)]))
    assert_same(bbbx.Result.from_json(own.to_json()).x, vars(own.x))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-20], "damaged"),
        (lambda text: text.replace('"optimal"', '"feasible"'), "checksum"),
        (lambda text: text.replace('"version":1', '"version":99'), "newer bbbx"),
        (lambda text: '{"fun": 1}', "not a bbbx result"),
        (lambda text: FIXTURE, "Result.load"),
    ],
)
def test_damaged_or_newer_text_is_refused(damage, cause):
    with pytest.raises(bbbx.InputError, match=cause):
        bbbx.Result.from_json(damage(FIXTURE.read_text()))


def test_a_missing_file_or_folder_is_named(result, tmp_path):
    with pytest.raises(bbbx.InputError, match=r"cannot read .*nothing"):
        bbbx.Result.load(tmp_path / "nothing")
    with pytest.raises(bbbx.InputError, match=r"cannot write .*nowhere"):
        result.save(tmp_path / "nowhere" / "result.json")
