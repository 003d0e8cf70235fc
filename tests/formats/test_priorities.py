"""The suffix `priority`, as Pyomo writes it."""

import pytest

import bbbx

pyo = pytest.importorskip("pyomo.environ")

TARGETS = 1.5, 2.4, 3.3, 4.2


def written(path, priorities, datatype, is_convex):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 1000))
    m.t = pyo.Var(bounds=(-3, 3))
    m.floor = pyo.Constraint(expr=sum(m.k.values()) >= 1)
    bend = m.t**2 if is_convex else pyo.sin(3 * m.t)
    m.cost = pyo.Objective(expr=sum((m.k[j] - at) ** 2 for j, at in enumerate(TARGETS)) + bend)
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=datatype)
    for j, value in priorities.items():
        m.priority[m.k[j]] = value
    m.write(str(path), io_options={"symbolic_solver_labels": True})
    return bbbx.read_nl(path)


def offers(problem, **options):
    """The result, and at each choice the names of the candidates and of the fractional k."""
    seen = []

    def first(node):
        fractional = {n for n, f in zip(node.names, node.fraction, strict=False) if 0.01 < f < 0.99}
        seen.append(({node.names[j] for j in node.candidates}, fractional - {"t"}))
        return bbbx.Branch(int(node.candidates[0]), False)

    return bbbx.solve(problem, criterion=first, **options), seen


@pytest.mark.parametrize("datatype", [pyo.Suffix.INT, pyo.Suffix.FLOAT])
def test_the_highest_priority_is_branched_on_first(tmp_path, datatype):
    problem = written(tmp_path / "m.nl", {3: 9, 1: 9, 0: -1}, datatype, is_convex=True)
    result, seen = offers(problem, classic=True)
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.25 + 0.16 + 0.09 + 0.04))
    assert [names for names, _ in seen[:4]] == [{"k[1]", "k[3]"}, {"k[3]"}, {"k[2]"}, {"k[0]"}]


def test_priorities_hold_in_every_stage_of_a_non_convex_search(tmp_path):
    problem = written(tmp_path / "m.nl", {j: j + 1 for j in range(4)}, pyo.Suffix.INT, False)
    result, seen = offers(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.54 - 1))
    assert any(len(fractional) > 1 for _, fractional in seen)
    assert all(len(names) == 1 and max(names | others) in names for names, others in seen)


def test_without_priorities_every_fractional_variable_is_a_candidate(tmp_path):
    _, seen = offers(written(tmp_path / "m.nl", {}, pyo.Suffix.INT, True), classic=True)
    assert seen[0][0] == {"k[0]", "k[1]", "k[2]", "k[3]"}
