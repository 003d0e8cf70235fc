"""The simulation of benchmarks/replay.py."""

import importlib
from argparse import Namespace

import pytest
from places import ROOT
from problems import lattice

FREE = Namespace(start_up=0.0, task=0.0, latency=0.0)


def test_one_worker_replays_the_recorded_tree_and_two_share_it(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    replay = importlib.import_module("replay")
    tree = replay.record(lattice(22))
    tree.node_seconds = 0.01
    alone, shared = (replay.Simulation(tree, workers, 1, FREE) for workers in (1, 2))
    serial = alone.run()
    assert alone.nodes == tree.nodes > 1000
    assert serial == pytest.approx(0.01 * tree.nodes)
    together = shared.run()
    assert 0.01 * shared.nodes / 2 <= together < serial
    assert shared.best == alone.best
