"""A second model of each kind in `models_first.py`, with other data, sizes and spellings."""

import jax
import jax.numpy as jnp
import numpy as np
from models_first import SECTIONS, truss_parts

import bbbx

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def features(rng, rows, columns):
    return rng.normal(size=(rows, columns)) + 0.7 * rng.normal(size=(rows, 1))


def wages_data():
    rng = np.random.default_rng(20)
    x = features(rng, 120, 28)
    return x, x[:, :8] @ rng.normal(size=8) + 2 * rng.normal(size=120), 5


@model
def subset_by_indicator():
    x, y, most = wages_data()
    return bbbx.Problem(
        lambda v: jnp.mean((x @ v["w"] - y) ** 2),
        {"w": bbbx.Real(-4, 4, shape=28), "used": bbbx.Boolean(shape=28)},
        inequalities=lambda v: v["used"].sum() - most,
        equalities=lambda v: jnp.where(v["used"], 0, v["w"]),
    )


def counts_data():
    rng = np.random.default_rng(21)
    x = 0.4 * features(rng, 1200, 16)
    return x, rng.poisson(np.exp(x[:, :6] @ rng.uniform(-0.6, 0.6, 6))), 4


@model
def sparse_poisson():
    x, y, most = counts_data()
    return bbbx.Problem(
        lambda v: jnp.sum(jnp.exp(x @ v["w"]) - y * (x @ v["w"])),
        {"w": bbbx.Real(-2, 2, shape=16), "z": bbbx.Boolean(shape=16)},
        inequalities=lambda v: [jnp.abs(v["w"]) - 2 * v["z"], v["z"].sum() - most],
    )


@model
def portfolio_with_buy_in():
    rng = np.random.default_rng(22)
    loadings = rng.normal(0.05, 0.1, (35, 3))
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, 35) ** 2)
    gain = rng.uniform(0.02, 0.12, 35)
    return bbbx.Problem(
        lambda w: 1e4 * w @ risk @ w,
        bbbx.SemiContinuous(0.08, 0.3, shape=35),
        inequalities=lambda w: 0.09 - gain @ w,
        equalities=lambda w: w.sum() - 1,
    )


def sensors_data():
    return np.random.default_rng(23).normal(size=(30, 5)), 7


@model
def sensor_placement():
    rows, count = sensors_data()
    return bbbx.Problem(
        lambda z: jnp.trace(jnp.linalg.inv(0.1 * np.eye(5) + rows.T @ (z[:, None] * rows))),
        bbbx.Boolean(shape=30),
        inequalities=lambda z: z.sum() - count,
    )


def cubic_design_data():
    return np.vander(np.random.default_rng(24).uniform(-1, 1, 18), 4), 9


@model
def cubic_design():
    rows, runs = cubic_design_data()
    return bbbx.Problem(
        lambda n: -jnp.linalg.slogdet(jnp.einsum("i,ij,ik->jk", n, rows, rows))[1],
        bbbx.Integer(0, 2, shape=18),
        inequalities=lambda n: n.sum() - runs,
    )


def van_der_pol(x, u):
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u, x[0] ** 2 + x[1] ** 2 + 0.1 * u**2])


@model
def oscillator_rk4():
    def step(x, u, h=0.1):
        k1 = van_der_pol(x, u)
        k2 = van_der_pol(x + h / 2 * k1, u)
        k3 = van_der_pol(x + h / 2 * k2, u)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + van_der_pol(x + h * k3, u)), None

    return bbbx.Problem(
        lambda u: jax.lax.scan(step, jnp.array([1.0, 0.5, 0.0]), jnp.repeat(u, 4))[0][2],
        bbbx.Integer(-1, 1, shape=14),
    )


@model
def tanks_diffrax():
    import diffrax

    def flow(t, x, pump):
        first, second = jnp.sqrt(x[:2])
        return jnp.array([1 + pump - first, first - second, (x[1] - 2.6) ** 2])

    def advance(x, pump):
        term, solver = diffrax.ODETerm(flow), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0.0, 0.5, 0.125, x, args=pump).ys[-1], None

    return bbbx.Problem(
        lambda pump: jax.lax.scan(advance, jnp.array([2.0, 2.0, 0.0]), pump)[0][2],
        bbbx.Boolean(shape=20),
    )


@model
def small_grid():
    rng = np.random.default_rng(25)
    most = rng.uniform(60, 400, (8, 1))
    least, idle, start = 0.3 * most, most * rng.uniform(2, 5, (8, 1)), 6 * most
    price, bend = rng.uniform(15, 28, (8, 1)), rng.uniform(0.0005, 0.005, (8, 1))
    demand = most.sum() * (0.6 + 0.25 * np.sin(np.arange(18) / 3))

    def limits(v):
        on, p = v["on"], v["p"]
        change = jnp.diff(on, axis=1, prepend=0)
        return {
            "range": [p - most * on, least * on - p],
            "reserve": 1.08 * demand - (most * on).sum(0),
            "start": change - v["up"],
            "stay": v["up"][:, :-2] + v["up"][:, 1:-1] + v["up"][:, 2:] - on[:, 2:],
        }

    return bbbx.Problem(
        lambda v: jnp.sum(idle * v["on"] + (price + bend * v["p"]) * v["p"] + start * v["up"]),
        {
            "on": bbbx.Boolean(shape=(8, 18)),
            "up": bbbx.Real(0, 1, shape=(8, 18)),
            "p": bbbx.Real(0, most, shape=(8, 18)),
        },
        inequalities=limits,
        equalities=lambda v: v["p"].sum(0) - demand,
    )


@model
def truss_discrete():
    weight, limits = truss_parts()
    return bbbx.Problem(weight, bbbx.Discrete(SECTIONS, shape=10), inequalities=limits)


@model
def truss_one_of():
    weight, limits = truss_parts()
    return bbbx.Problem(
        lambda z: weight(z @ SECTIONS),
        bbbx.OneOf(42, shape=10),
        inequalities=lambda z: limits(z @ SECTIONS),
    )


@model
def equinox_tanh():
    import equinox

    network = equinox.nn.MLP(5, "scalar", 20, 2, activation=jnp.tanh, key=jax.random.key(26))
    return bbbx.Problem(
        lambda k, network: network(0.6 * k - 3) + 0.002 * ((k - 5) ** 2).sum(),
        bbbx.Integer(0, 11, shape=5),
        args=(network,),
    )


@model
def relu_continuous():
    rng = np.random.default_rng(27)
    shapes = [(4, 20), (20, 20), (20, 1)]
    layers = [(rng.normal(size=s) / np.sqrt(s[0]), rng.normal(size=s[1]) / 3) for s in shapes]

    def network(x):
        for weights, bias in layers[:-1]:
            x = jnp.maximum(x @ weights + bias, 0)
        return (x @ layers[-1][0] + layers[-1][1])[0]

    return bbbx.Problem(network, bbbx.Real(-2, 2, shape=4), maximize=True)


@model
def small_pooling():
    rng = np.random.default_rng(28)
    quality, spec = rng.uniform(0.5, 4, 5), rng.uniform(1.5, 3, 3)
    cost, price = 17 - 3.5 * quality + rng.normal(size=5), 19 - 3 * spec
    return bbbx.Problem(
        lambda v: cost @ v["in"].sum(1) - v["out"].sum(0) @ price + 30 * v["pipe"].sum(),
        {
            "in": bbbx.Real(0, 100, shape=(5, 2)),
            "out": bbbx.Real(0, 150, shape=(2, 3)),
            "q": bbbx.Real(0.5, 4, shape=2),
            "pipe": bbbx.Boolean(shape=(5, 2)),
        },
        inequalities=lambda v: [
            v["in"].sum(1) - 100,
            v["out"].sum(0) - 150,
            v["q"] @ v["out"] - spec * v["out"].sum(0),
            (1 - v["pipe"]) * v["in"],
        ],
        equalities=lambda v: [
            v["in"].sum(0) - v["out"].sum(1),
            quality @ v["in"] - v["q"] * v["out"].sum(1),
        ],
    )


def depots_data():
    rng = np.random.default_rng(29)
    return rng.normal(0, 30, (40, 2)), rng.uniform(1, 9, 40), 5


@model
def depots():
    shops, load, count = depots_data()

    def haul(v):
        distance = jnp.sqrt(((shops[:, None] - v["depot"]) ** 2).sum(-1))
        return load @ (v["from"] * distance).sum(1)

    variables = {"depot": bbbx.Real(-90, 90, shape=(count, 2)), "from": bbbx.OneOf(count, shape=40)}
    return bbbx.Problem(haul, variables)


WIRES = [0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5]


@model
def coil_spring():
    """Sandgren's (1990) compression spring."""

    def limits(v):
        d, coil, turns = v["wire"], v["coil"], v["turns"]
        ratio, rate = coil / d, 11.5e6 * d**4 / (8 * turns * coil**3)
        wahl = (4 * ratio - 1) / (4 * ratio - 4) + 0.615 / ratio
        return {
            "stress": 8 * wahl * 1000 * coil / (np.pi * d**3) / 189000 - 1,
            "length": 1000 / rate + 1.05 * (turns + 2) * d - 14,
            "ratio": 3 - ratio,
            "preload": 300 / rate - 6,
            "travel": 1.25 - 700 / rate,
        }

    return bbbx.Problem(
        lambda v: np.pi**2 * v["coil"] * v["wire"] ** 2 * (v["turns"] + 2) / 4,
        {"wire": bbbx.Discrete(WIRES), "coil": bbbx.Real(0.6, 3), "turns": bbbx.Integer(1, 70)},
        inequalities=limits,
    )


def machines_data():
    rng = np.random.default_rng(30)
    price = np.sort(rng.integers(20, 200, (18, 7)))
    return price, np.sort(rng.uniform(0.001, 0.05, (18, 7)))[:, ::-1].copy()


@model
def reliable_line():
    price, failure = machines_data()

    def of(table, grade):
        return jnp.asarray(table)[jnp.arange(18), grade.astype(int)]

    return bbbx.Problem(
        lambda grade: -jnp.log(1 - of(failure, grade)).sum(),
        bbbx.Integer(0, 6, shape=18),
        inequalities=lambda grade: of(price, grade).sum() - 1700,
    )


@model
def discounts():
    rng = np.random.default_rng(31)
    amounts = np.array([0.0, 20, 50, 90, 150])
    rates = rng.uniform(8, 12, (12, 1)) * np.sort(rng.uniform(0.6, 1, (12, 4)))[:, ::-1]
    costs = np.c_[np.zeros(12), np.cumsum(rates * np.diff(amounts), axis=1)]
    content, need = rng.uniform(0, 1, (4, 12)), rng.uniform(150, 300, 4)
    return bbbx.Problem(
        lambda x: sum(jnp.interp(x[i], amounts, costs[i]) for i in range(12)),
        bbbx.Real(0, 150, shape=12),
        inequalities=lambda x: need - content @ x,
    )


def landings_data():
    rng = np.random.default_rng(32)
    return rng.uniform(5, 25, 7), rng.uniform(2, 6, (7, 7)), rng.uniform(1, 4, 7)


@model
def either_minimum():
    target, gap, weight = landings_data()
    i, j = np.triu_indices(7, 1)
    return bbbx.Problem(
        lambda t: weight @ (t - target) ** 2,
        bbbx.Real(0, 50, shape=7),
        inequalities=lambda t: jnp.minimum(t[i] + gap[i, j] - t[j], t[j] + gap[j, i] - t[i]),
    )


#: name -> (value, whether bbbx should prove it within 10 s, where the value comes from)
REFERENCE = {
    "subset_by_indicator": (3.3476465, True, "enumeration of the supports"),
    "sparse_poisson": (1168.2397920, True, "enumeration of the supports"),
    "portfolio_with_buy_in": (22.8256485, True, "SCIP"),
    "sensor_placement": (0.5374985, True, "enumeration"),
    "cubic_design": (-2.2925331, True, "enumeration"),
    "oscillator_rk4": (2.3999425, False, "enumeration"),
    "tanks_diffrax": (0.5992634, False, "enumeration with RK4"),
    "small_grid": (396005.3885, True, "SCIP"),
    "truss_discrete": (5490.7378925, False, "the best published design"),
    "truss_one_of": (5490.7378925, False, "the best published design"),
    "equinox_tanh": (-0.3916896, True, "enumeration"),
    "relu_continuous": (0.7849973, True, "SCIP"),
    "small_pooling": (-1185.815443, True, "SCIP"),
    "depots": (3719.663149, False, "Cooper's alternation from 600 starts"),
    "coil_spring": (2.6585591, True, "SCIP"),
    "reliable_line": (0.3536021, True, "dynamic programming"),
    "discounts": (1830.381733, True, "SCIP"),
    "either_minimum": (52.1003757, True, "enumeration of the orders"),
}
