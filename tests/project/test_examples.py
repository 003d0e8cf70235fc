"""Each example runs as a script, and its answer is held against one found without bbbx."""

import itertools
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from places import ROOT

EXAMPLES = ROOT / "examples"
ELSEWHERE = {"pyomo_model"}  # test_pyomo.py runs it


@pytest.fixture
def example(request, capsys):
    """The variables of the script that the test is named after, and what it `printed`."""
    script = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    variables = runpy.run_path(str(script), run_name="__main__")
    return SimpleNamespace(**variables, printed=capsys.readouterr().out)


def cube(size):
    return np.array(list(itertools.product((0, 1), repeat=size)))


def test_no_example_is_left_out():
    scripts = {script.stem for script in EXAMPLES.glob("*.py")} - ELSEWHERE
    assert not {f"test_{name}" for name in scripts} - globals().keys()


def test_paper(example):
    assert example.result.status == "optimal"
    assert example.result.x.tolist() == [1, 1, 1]
    assert all(value in example.printed for value in ("17419", "934", "829"))


def test_process_synthesis(example):
    result = example.result
    assert result.status == "optimal"
    assert result.fun == pytest.approx(1.9230988, abs=1e-5)  # MINLPLib's, with the sign turned
    assert result.x["built"].tolist() == [1, 0, 1]
    # Selling c takes b = c ÷ 0.9 from process 3, which costs 1.2·b + 1.8·(exp(b ÷ 1.2) − 1).
    worth = 11 - (1.2 + 1.5 * np.exp(1 / 0.9 / 1.2)) / 0.9
    assert f"would earn {worth:.3f}" in example.printed


def least_variance(example, held):
    """Solve the KKT equations for every choice of weights at their floor, and of the return."""
    covariance, returns = example.covariance[np.ix_(held, held)], example.returns[held]
    rows = np.vstack([np.ones(len(held)), returns, np.eye(len(held))])
    sides = np.array([1, example.TARGET, *[example.LEAST_WEIGHT] * len(held)])
    best = np.inf
    for choice in cube(1 + len(held)):
        active = np.array([1, *choice], dtype=bool)
        if (count := active.sum()) <= len(held):
            matrix = np.block(
                [[covariance, rows[active].T], [rows[active], np.zeros((count,) * 2)]]
            )
            weights = np.linalg.solve(matrix, [*np.zeros(len(held)), *sides[active]])[: len(held)]
            if (rows @ weights >= sides - 1e-9).all():
                best = min(best, weights @ covariance @ weights)
    return best


def test_portfolio(example):
    best = np.inf
    for most in range(1, 6):
        subsets = itertools.combinations(range(len(example.ASSETS)), most)
        best = min(best, *(least_variance(example, list(held)) for held in subsets))
        result = example.results[most]
        assert result.status == "optimal"
        assert result.fun == pytest.approx(best, rel=1e-5)
        assert f"{best**0.5:.1%}" in example.printed


def test_max_cut(example):
    def size(sides):
        return (sides[..., example.EDGES[:, 0]] != sides[..., example.EDGES[:, 1]]).sum(axis=-1)

    result = example.result
    assert result.status == "optimal"
    assert result.fun == size(result.x) == size(cube(10)).max() == 12
    assert "α-shift" in example.printed


def test_on_off_control(example):
    schedules = cube(len(example.HOURS))
    room, allowed = np.full(len(schedules), example.AT_FIRST), True
    switchings = np.abs(np.diff(schedules, prepend=0)).sum(axis=1)
    costs = schedules @ example.PRICE + example.WEAR * switchings
    for on, outside in zip(schedules.T, np.asarray(example.OUTSIDE), strict=True):
        room = room + example.LEAK * (outside - room) + example.GAIN * on
        costs += example.DISCOMFORT * (room - example.IDEAL) ** 2
        allowed &= room >= example.COLDEST
    best = np.where(allowed, costs, np.inf).argmin()
    assert example.result.status == "optimal"
    assert example.result.x.tolist() == schedules[best].tolist()
    assert f"costs {costs[best]:.2f}" in example.printed


def dispatches(example, demand):
    """The cost and the price for each set of generators: those in use share one marginal cost."""
    prices = np.linspace(0, 100, 5001)  # every kink of the supply curve is among them
    for running in cube(3):
        most = example.MOST * running
        if most.sum() >= demand:
            supply = np.clip((prices[:, None] - example.LINEAR) / (2 * example.SQUARE), 0, most)
            total = supply.sum(axis=1)
            price = np.interp(demand, total, prices)
            output = np.clip((price - example.LINEAR) / (2 * example.SQUARE), 0, most)
            yield example.cost({"running": running, "output": output}, demand), price


def test_sweep(example):
    expected = [
        min(dispatches(example, demand), default=(np.nan, np.nan))
        for demand in example.demands.tolist()
    ]
    np.testing.assert_allclose(np.transpose([example.costs, example.prices]), expected, rtol=1e-4)
    assert np.isnan(expected).any(axis=1).sum() == 1


def test_own_criterion(example):
    study = example.study
    assert "passed" in example.printed
    assert "strongest" in study.methods
    points = np.indices((5,) * 7).reshape(7, -1) - 2.0
    optima = {}
    for name, (channel, received) in example.messages.items():
        optima[name] = ((channel @ points - received[:, None]) ** 2).sum(axis=0).min()
    assert len(study.runs) == 3 * len(optima)
    for run in study.runs:
        assert run.result.status == "optimal"
        assert run.result.fun == pytest.approx(optima[run.problem], rel=1e-6)


def test_pooling(example):
    assert example.result.status == "optimal"
    assert example.result.fun == pytest.approx(400)  # Haverly's


def test_catalogue_design(example):
    designs = (
        {"diameter": np.array(diameters), "material": material}
        for diameters in itertools.combinations_with_replacement(example.DIAMETERS[::-1], 4)
        for material in np.eye(3)
    )
    allowed = [v for v in designs if all(np.max(g) <= 0 for g in example.limits(v).values())]
    assert example.result.status == "optimal"
    assert example.result.fun == pytest.approx(min(map(example.cost, allowed)))


def test_experimental_design(example):
    terms = example.TERMS
    designs = np.array(list(itertools.combinations_with_replacement(range(len(terms)), 8)))
    best = np.linalg.det(terms[designs].transpose(0, 2, 1) @ terms[designs]).max()
    assert (example.result.status, example.result.convex) == ("optimal", True)
    assert example.result.fun == pytest.approx(np.log(best))


def test_network_surrogate(example):
    doses = np.indices((11,) * 3).reshape(3, -1).T
    doses = doses[doses.sum(axis=1) <= 15]
    predicted = np.tanh((doses / 5 - 1) @ example.hidden + example.bias) @ example.output
    assert example.result.status == "optimal"
    assert example.result.x.tolist() == doses[predicted.argmax()].tolist()
