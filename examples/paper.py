"""The example of the paper's §I.14, searched as the paper does it."""

import bbbx


def cost(x):
    return (
        (5 * x[0] - 13) ** 2
        + 15 * (130 * x[0] - 100 * x[1] - 23) ** 2
        + 30 * (20 * x[0] + 11 * x[1] - 20 * x[2] - 10) ** 2
    )


problem = bbbx.Problem(cost, bbbx.Integer(0, 6, shape=3))

if __name__ == "__main__":
    result = bbbx.solve(problem, classic=True, record=True)
    print(result.trace, result, sep="\n\n")
