"""Workers end wherever bbbx runs, and a solve after a fork never hangs."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor

import pytest
from long_searches import die
from nl_files import PLANT, PLANT_OPTIMUM
from programs import output_of, run_python

from bbbx.parallel._process_pool import ProcessPool
from bbbx.parallel._processes import map_tasks

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks, or reads /proc")

FORKING = """
import multiprocessing, sys
def bowl(centre, shape=lambda miss: miss**2):
    import bbbx
    return bbbx.solve(bbbx.Problem(lambda x: shape(x - centre), bbbx.Integer(0, 9))).x.item()
def plant(path):
    import bbbx
    return round(bbbx.solve(bbbx.read_nl(path)).fun, 2)
def use_jax(*anything):
    import jax.numpy as jnp
    jnp.ones(3).sum().block_until_ready()
def in_child(*calls):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for function, argument in calls:
            try:
                print(pool.apply_async(function, [argument]).get(400))
            except Exception as error:
                print(type(error).__name__, error)
"""


@needs_linux
def test_a_child_solves_if_jax_had_not_run_before_the_fork():
    parent = """
in_child((use_jax, 0), (bowl, 3.3))
import bbbx, jax
bbbx.solve, bbbx.Problem(lambda x: x, bbbx.Integer(0, 9))
in_child((bowl, 4.4))
print(jax.config.jax_num_cpu_devices)
"""
    assert output_of(FORKING + parent).split() == ["None", "3.0", "4.0", "-1"]


@needs_linux
@pytest.mark.parametrize("parent", ["import jax; bowl(2.2, jax.numpy.cosh)", "use_jax()"])
def test_otherwise_it_is_told_the_cure_unless_it_needs_no_xla(parent, tmp_path):
    (model := tmp_path / "plant.nl").write_text(PLANT)
    program = f"{FORKING}{parent}\nin_child((bowl, 3.3), (plant, sys.argv[1]))\nprint(bowl(5.1))"
    error, from_file, afterwards = output_of(program, model).splitlines()
    assert error.startswith("BBBXError") and 'get_context("spawn")' in error
    assert (float(from_file), float(afterwards)) == (PLANT_OPTIMUM, 5)


def test_workers_end_without_psutil_or_pgrep(tmp_path):
    program = """
        import multiprocessing, os, sys, time
        sys.modules["psutil"] = None
        from bbbx.parallel._process_pool import ProcessPool
        from bbbx.parallel._processes import map_tasks
        with ProcessPool(2) as pool:
            pool.submit(time.sleep, 3600)
            pool.submit(int).result()
        try:
            map_tasks(lambda k: time.sleep(3600) if k else os._exit(1), range(2), workers=2)
        except RuntimeError as error:
            print(type(error).__name__, multiprocessing.active_children())
    """
    done = run_python(program, PATH=str(tmp_path))
    assert (done.returncode, done.stdout, done.stderr) == (0, "BrokenProcessPool []\n", "")


def test_a_lost_worker_fails_every_task_that_is_left_and_leaves_no_thread():
    before = set(threading.enumerate())
    with ProcessPool(1, depth=2) as pool:
        futures = [pool.submit(die), *(pool.submit(len, bytes(1_000_000)) for _ in range(3))]
        assert all(isinstance(future.exception(300), BrokenExecutor) for future in futures)
        with pytest.raises(BrokenExecutor):
            pool.submit(int)
    assert set(threading.enumerate()) <= before


def test_a_task_goes_to_the_worker_that_is_free_and_its_error_comes_back():
    with ProcessPool(2) as pool:
        pool.submit(time.sleep, 3600)
        assert [pool.submit(abs, -k).result(300) for k in range(3)] == [0, 1, 2]
    with pytest.raises(ZeroDivisionError) as caught:
        map_tasks(lambda k: 1 / k, [1, 0], workers=2)
    assert "In a worker" in caught.value.__notes__[0]


@needs_linux
def test_a_program_that_a_worker_has_started_ends_with_it(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    program = f"import time; file = open({str(pipe)!r}, 'w'); time.sleep(900); file.write('alive')"
    with ProcessPool(1) as pool:
        pool.submit(subprocess.run, [sys.executable, "-c", program])
        with open(pipe) as file:
            pool.shutdown()
            assert file.read() == ""
