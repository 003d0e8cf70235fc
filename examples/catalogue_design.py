"""Choose a tube from a catalogue for each segment of a mast, and one material for all.

The mast must be cheap, bear the wind, and bend by 0.4 m at most. The functions see the
listed diameters themselves, and `material @ table` picks a property.
"""

import numpy as np

import bbbx

DIAMETERS = np.array([114.3, 139.7, 168.3, 193.7, 219.1, 273.0, 323.9, 355.6]) / 1000  # m
WALL, SEGMENT, WIND = 0.006, 3.0, 3000.0  # m, m, and N at the top
MATERIALS = ["S235", "S355", "aluminium"]
STRENGTH, STIFFNESS = np.array([140e6, 215e6, 130e6]), np.array([210e9, 210e9, 70e9])  # Pa
PRICE = np.array([9400.0, 10600.0, 11300.0])  # for each m³
ARM = SEGMENT * np.arange(4, 0, -1)  # from the foot of each segment to the top


def cost(v):
    return (v["material"] @ PRICE) * (np.pi * v["diameter"] * WALL * SEGMENT).sum()


def limits(v):
    diameter, material = v["diameter"], v["material"]
    inertia = np.pi * diameter**3 * WALL / 8
    stress = WIND * ARM * diameter / (2 * inertia)
    bending = WIND * (ARM**3 - (ARM - SEGMENT) ** 3) / (3 * inertia)
    return {
        "stress": stress / (material @ STRENGTH) - 1,
        "sway": bending.sum() / (material @ STIFFNESS) - 0.4,
        "taper": diameter[1:] - diameter[:-1],
    }


variables = {"diameter": bbbx.Discrete(DIAMETERS, shape=4), "material": bbbx.OneOf(3)}
problem = bbbx.Problem(cost, variables, inequalities=limits)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(f"{result.status}: {MATERIALS[result.x['material'].argmax()]} for {result.fun:.0f}")
    print("diameters from the foot up, in mm:", 1000 * result.x["diameter"])
