"""The portfolio of least risk that earns a target return from at most a few assets."""

import jax.numpy as jnp
import numpy as np

import bbbx

# Made-up yearly figures: each asset's mean return, its exposure to the market, and its own risk.
ASSETS = {
    "bonds": (0.030, 0.05, 0.05),
    "credit": (0.045, 0.30, 0.06),
    "utilities": (0.060, 0.50, 0.13),
    "health": (0.075, 0.70, 0.14),
    "property": (0.070, 0.85, 0.15),
    "banks": (0.085, 1.15, 0.17),
    "energy": (0.090, 0.95, 0.24),
    "software": (0.115, 1.30, 0.21),
    "gold": (0.040, -0.10, 0.16),
}
MARKET_RISK = 0.15
TARGET = 0.07
LEAST_WEIGHT = 0.1  # of an asset that is held at all

returns, exposure, own_risk = np.array(list(ASSETS.values())).T
covariance = MARKET_RISK**2 * np.outer(exposure, exposure) + np.diag(own_risk**2)


def limits(v, most_assets):
    return (
        TARGET - returns @ v["weight"],
        v["weight"] - v["held"],
        LEAST_WEIGHT * v["held"] - v["weight"],
        jnp.sum(v["held"]) - most_assets,
    )


problem = bbbx.Problem(
    lambda v, most_assets: v["weight"] @ covariance @ v["weight"],
    {"weight": bbbx.Real(0, 1, shape=len(ASSETS)), "held": bbbx.Boolean(shape=len(ASSETS))},
    inequalities=limits,
    equalities=lambda v, most_assets: jnp.sum(v["weight"]) - 1,
    args=(3,),
)

if __name__ == "__main__":
    # The limit is an argument, so the tapes are built once for all of these solves.
    results = {most: bbbx.solve(problem, args=(most,)) for most in range(1, 6)}
    print(f"at most  risk   weights for a return of {TARGET:.0%}")
    for most, result in results.items():
        weights = zip(ASSETS, result.x["weight"], result.x["held"], strict=True)
        mix = ", ".join(f"{name} {weight:.0%}" for name, weight, held in weights if held)
        print(f"{most:7}  {result.fun**0.5:5.1%}  {mix} ({result.status})")
