"""A problem with a large tree and known best points, and a criterion that lets workers in."""

import functools
import itertools
import os
import signal
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import pytest

import bbbx

# The files in fixtures/ were saved for this problem, so it must never change.
SIZE, TOP, BUDGET = 7, 3, 12
MATRIX = np.array([[7, -4, 9, -8, 3, -6, 5], [-5, 8, 2, 7, -9, -3, 6], [4, 9, -7, -2, -6, 8, -3.0]])
TARGET = np.array([4.3, 7.6, 1.4])
CENTRE = 0.9 + 0.17 * np.arange(SIZE)


def misfit(x, target):
    return ((x @ MATRIX.T - target) ** 2).sum(-1) + 0.05 * ((x - CENTRE) ** 2).sum(-1)


def lattice(top=TOP, budget=BUDGET, scale=1.0, **more):
    """Integer least squares with fewer equations than variables, so the relaxation is weak."""
    return bbbx.Problem(
        lambda v, target: scale * misfit(v["units"], target) + (v["slack"] - 0.5) ** 2,
        {"units": bbbx.Integer(0, top, shape=SIZE), "slack": bbbx.Real(0, 1)},
        inequalities=lambda v, target: v["units"].sum() + 0.5 * v["slack"] - budget - 0.5,
        args=(TARGET,),
        **more,
    )


@functools.cache
def ranking():
    """Every feasible point and its value, the best first."""
    points = np.array(list(itertools.product(range(TOP + 1), repeat=SIZE)), float)
    points = points[points.sum(1) <= BUDGET]
    values = misfit(points, TARGET)
    return points[np.argsort(values)], np.sort(values)


def assert_best(result, keep=1, skip=0):
    """With many points kept, a wing that went missing anywhere would show."""
    assert (result.status, result.stopped_by) == ("optimal", "finished"), result.message
    values = [solution.fun for solution in result.solutions]
    assert values == pytest.approx(ranking()[1][skip : skip + keep], rel=1e-5)


def assert_honest(result):
    assert result.bound <= ranking()[1][0] + 1e-9
    assert result.fun is None or result.fun >= ranking()[1][0] - 1e-9


def nearest_half(node):
    fraction = node.fraction[node.candidates]
    best = np.argmin(np.abs(fraction - 0.5))
    return bbbx.Branch(int(node.candidates[best]), bool(fraction[best] > 0.5))


class Inline:
    """Two workers that are done with a task as soon as they get it, or meet with a mishap."""

    _max_workers = 2

    def __init__(self, mishap=None):
        self.tasks, self.jobs, self._mishap = 0, 0, mishap

    def submit(self, function, *arguments):
        future, is_greeting = Future(), len(arguments) == 3
        self.jobs, self.tasks = self.jobs + is_greeting, self.tasks + (not is_greeting)
        if is_greeting or not (self._mishap and self._mishap(self.tasks, future)):
            future.set_result(function(*arguments))
        return future


class Hospitable:
    """A criterion that dawdles in the caller until `guests` workers have each had real work.

    A worker signs in `folder` at its tenth node, which is past its greeting. With `fate`, the first
    to get there calls that instead, in the middle of a wing.
    """

    def __init__(self, folder, guests=1, fate=None, criterion=nearest_half):
        self.folder, self.guests, self.fate, self.criterion = Path(folder), guests, fate, criterion
        self.caller, self.calls = (os.getpid(), threading.get_ident()), 0

    @property
    def signed(self):
        return [path.name for path in self.folder.glob("worker *")]

    def __getstate__(self):
        return {**vars(self), "calls": 0}

    def __call__(self, node):
        here = os.getpid(), threading.get_ident()
        self.calls += 1
        if here != self.caller and self.calls == 10:
            if self.fate and self._is_first():
                self.fate()
            (self.folder / f"worker {here[0]} {here[1]}").touch()
        elif len(self.signed) < self.guests and (here == self.caller or self.calls > 10):
            time.sleep(0.2)
        return self.criterion(node)

    def _is_first(self):
        try:
            (self.folder / "fate").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True


def die():
    os.kill(os.getpid(), signal.SIGKILL)
