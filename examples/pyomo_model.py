"""Choose which boilers to fire, and how hard, with a Pyomo model.

Needs Pyomo: pip install pyomo
"""

import pyomo.environ as pyo

import bbbx.pyomo  # noqa: F401  (registers the solver)

STEAM_DEMAND = 100  # t/h
BOILERS = {
    # The cost of firing at all, the linear and quadratic costs of the load, and the most load.
    "old": (20, 3.0, 0.030, 60),
    "new": (60, 2.0, 0.010, 80),
    "spare": (90, 4.0, 0.005, 50),
}

model = pyo.ConcreteModel()
model.fired = pyo.Var(list(BOILERS), domain=pyo.Binary)
model.steam = pyo.Var(list(BOILERS), domain=pyo.NonNegativeReals)
model.cost = pyo.Objective(
    expr=sum(
        fixed * model.fired[name] + linear * model.steam[name] + square * model.steam[name] ** 2
        for name, (fixed, linear, square, _) in BOILERS.items()
    )
)
model.capacity = pyo.Constraint(
    list(BOILERS), rule=lambda m, name: m.steam[name] <= BOILERS[name][3] * m.fired[name]
)
model.demand = pyo.Constraint(expr=sum(model.steam.values()) >= STEAM_DEMAND)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("bbbx").solve(model, options={"time_limit": 60})

print(f"{results.solver.termination_condition}: cost {model.cost():.2f}")
for name in BOILERS:
    print(f"{name:>6}: {model.steam[name].value:5.1f} t/h")
print(f"One more t/h would cost {model.dual[model.demand]:.2f}")
