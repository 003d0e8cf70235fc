"""Schedule a heater that is either on or off, against hourly prices and a changing outside.

The room is simulated with `lax.scan`, so its temperatures are not variables: only the switch is.
"""

import jax
import jax.numpy as jnp
import numpy as np

import bbbx

HOURS = np.arange(6, 20)
PRICE = np.array([2, 4, 5, 4, 3, 2, 1, 1, 2, 3, 4, 6, 7, 5]) / 4  # of an hour's heating
OUTSIDE = jnp.array([3, 4, 5, 7, 8, 9, 10, 11, 12, 12, 11, 10, 9, 8])  # °C
LEAK, GAIN = 0.1, 2.2  # each hour: the share of the difference that is lost, and the °C added
AT_FIRST, IDEAL, COLDEST = 19.0, 20.0, 18.5
DISCOMFORT, WEAR = 0.3, 0.4  # the cost of a squared degree for an hour, and of one switching


def temperatures(on):
    def hour(room, inputs):
        heating, outside = inputs
        room = room + LEAK * (outside - room) + GAIN * heating
        return room, room

    return jax.lax.scan(hour, AT_FIRST, (on, OUTSIDE))[1]


def cost(on):
    discomfort = jnp.sum((temperatures(on) - IDEAL) ** 2)
    switchings = jnp.sum(jnp.diff(on, prepend=0) ** 2)
    return PRICE @ on + DISCOMFORT * discomfort + WEAR * switchings


problem = bbbx.Problem(
    cost, bbbx.Boolean(shape=len(HOURS)), inequalities=lambda on: COLDEST - temperatures(on)
)

if __name__ == "__main__":
    result = bbbx.solve(problem)
    print(" hour  price  heater  room after")
    for hour, price, on, room in zip(HOURS, PRICE, result.x, temperatures(result.x), strict=True):
        print(f"{hour:02}:00  {price:5.2f}  {'on' if on else '-':^6}  {room:7.1f} °C")
    print(f"The day costs {result.fun:.2f}, which is {result.status}.")
