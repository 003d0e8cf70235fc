"""What bbbx costs apart from the search, each as a ratio within one run.

    python benchmarks/overheads.py [start-up] [re-solve] [memory] [global-memory] [large]

`re-solve` and `large` need CasADi, from the `peers` group. `large` reads $BBBX_SHARED.
"""

import json
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from race import FOLDER

EXAMPLE = Path(__file__).parents[1] / "examples" / "paper.py"


def seconds(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def peak_megabytes():
    """Of this process alone: `getrusage` would start from its parent's peak."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_new_process(function, argument):
    """Peak memory belongs to a process, and Bonmin prints, so a measurement gets its own."""
    command = [sys.executable, __file__, "--child", function.__name__, str(argument)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(re.findall(r"^measured (.*)$", output, re.MULTILINE)[0])


def start_up():
    def run(*arguments):
        command = [sys.executable, *arguments]
        return seconds(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)

    run(EXAMPLE)  # fills the kernels' cache
    pairs = [(run(EXAMPLE), run("-c", "import jax.numpy")) for _ in range(7)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(f"start-up: {ours:.2f} s ÷ {theirs:.2f} s for importing jax.numpy = {ours / theirs:.2f}")


def re_solve_both(count):
    """Track a target with six integer and four real variables, under a budget."""
    import casadi

    import bbbx

    random = np.random.default_rng(0)
    mixing, price = np.eye(10) + 0.3 * random.normal(size=(10, 10)), random.uniform(1, 2, 10)
    integer, targets = np.arange(10) < 6, random.uniform(0, 8, (int(count) + 1, 10))
    problem = bbbx.Problem(
        lambda x, target: ((mixing @ (x - target)) ** 2).sum(),
        bbbx.Variable(np.zeros(10), np.full(10, 10.0), integer=integer),
        inequalities=lambda x, target: price @ x - 50,
        args=(targets[0],),
    )
    x, p = casadi.SX.sym("x", 10), casadi.SX.sym("p", 10)
    quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
    bonmin = casadi.nlpsol(
        "again",
        "bonmin",
        {"x": x, "p": p, "f": casadi.sumsqr(mixing @ (x - p)), "g": casadi.dot(price, x)},
        {"discrete": integer.tolist(), "print_time": False, "bonmin": quiet},
    )
    times = []
    for target in targets:
        started = time.perf_counter()
        result = bbbx.solve(problem, args=(target,))
        between = time.perf_counter()
        answer = bonmin(p=target, lbx=0, ubx=10, ubg=50)
        theirs = time.perf_counter() - between
        untraced = seconds(bbbx.solve, problem, args=(target,), retrace=False)
        times.append((between - started, untraced, theirs))
        if abs(result.fun - float(answer["f"])) > 1e-4 * max(1, result.fun):
            raise SystemExit(f"the solvers disagree: {result.fun} and {answer['f']}")
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def re_solve():
    *both_ways, theirs = in_new_process(re_solve_both, 40)
    for name, ours in zip(("re-solve", "with retrace=False"), both_ways, strict=True):
        ratio = ours / theirs
        print(f"{name}: {ours * 1e3:.1f} ms ÷ {theirs * 1e3:.0f} ms in Bonmin = {ratio:.3f}")


def search_nodes(count):
    """The lattice point nearest to a target in 70 dimensions: far more nodes than are asked for."""
    import bbbx

    random = np.random.default_rng(0)
    basis = random.normal(size=(70, 70))
    target = basis @ random.uniform(-3, 3, 70)
    problem = bbbx.Problem(lambda k: ((basis @ k - target) ** 2).sum(), bbbx.Integer(-9, 9, 70))
    return bbbx.solve(problem, node_limit=int(count)).stats.nodes, peak_megabytes()


def global_nodes(count):
    """Spread 12 points in a square as far apart as they go."""
    import bbbx

    first, second = np.triu_indices(12, 1)
    problem = bbbx.Problem(
        lambda v: v["square"],
        {"points": bbbx.Real(0, 1, (12, 2)), "square": bbbx.Real(0, 2)},
        inequalities=lambda v: (
            v["square"] - ((v["points"][first] - v["points"][second]) ** 2).sum(1)
        ),
        maximize=True,
    )
    return bbbx.solve(problem, node_limit=int(count)).stats.nodes, peak_megabytes()


def memory(search=search_nodes, nodes=1_000_000):
    in_new_process(search, 10_000)  # a compile would count as memory
    (few, small), (many, large) = (in_new_process(search, n) for n in (10_000, nodes))
    print(
        f"memory: {large:.0f} MB after {many:,} nodes ÷ {small:.0f} MB after {few:,} "
        f"= {large / small:.3f}"
    )


def our_root(path):
    import bbbx

    bbbx.solve(bbbx.read_nl(FOLDER / "synthes1.nl"))  # loads the kernels
    started = time.perf_counter()
    # A criterion that does not probe, so that the time is the root's alone.
    result = bbbx.solve(bbbx.read_nl(path, convex=True), node_limit=1, criterion="nearest-half")
    return time.perf_counter() - started, result.bound, peak_megabytes()


def ipopt_root(path):
    import casadi

    nlp = casadi.NlpBuilder()
    nlp.import_nl(str(path))
    solver = casadi.nlpsol(
        "root",
        "ipopt",
        {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": casadi.vertcat(*nlp.g)},
        {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}},
    )
    bounds = {"lbx": nlp.x_lb, "ubx": nlp.x_ub, "lbg": nlp.g_lb, "ubg": nlp.g_ub}
    return seconds(solver, x0=nlp.x_init, **bounds)


def large():
    for path in sorted((FOLDER / "large").glob("*.nl")):
        ours, bound, megabytes = in_new_process(our_root, path)
        theirs = in_new_process(ipopt_root, path)
        print(
            f"{path.stem}: set-up and root {ours:.2f} s ÷ {theirs:.2f} s for Ipopt's root "
            f"= {ours / theirs:.1f}; bound {bound:.7g}; {megabytes:.0f} MB"
        )


PARTS = {
    "start-up": start_up,
    "re-solve": re_solve,
    "memory": memory,
    "global-memory": lambda: memory(global_nodes, 500_000),
    "large": large,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print("\nmeasured", json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    elif set(sys.argv[1:]) <= set(PARTS):
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
    else:
        raise SystemExit(__doc__)
