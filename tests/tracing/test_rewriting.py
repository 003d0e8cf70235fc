"""Programs that are made from another one compute what algebra says."""

import numpy as np

from bbbx.operators._operator import Op
from bbbx.tape._assembler import Assembler
from bbbx.tape._program import execute
from bbbx.tape._rewriting import dependent, needed, prune, substitute


def example():
    """(x, y, z) → x − y, 3·z, (x − y)·y. The registers are x, y, z, 3 and those three."""
    tape = Assembler(3)
    difference = tape.apply(Op.SUB, 0, 1)
    return tape.finish([difference, tape.times(3.0, 2), tape.apply(Op.MUL, difference, 1)])


def run(program):
    out = np.empty(len(program.outputs))
    execute(program, np.array([7.0, 2.0, 10.0]), out)
    return out.tolist()


def test_marks_spread_down_and_up():
    assert np.flatnonzero(needed(example(), np.array([6]))).tolist() == [0, 1, 4, 6]
    assert np.flatnonzero(dependent(example(), np.array([0, 3]))).tolist() == [0, 3, 4, 5, 6]


def test_pruning_keeps_the_inputs_and_only_the_code_that_is_needed():
    program = prune(example(), np.array([6, 4]))
    assert run(program) == [10, 5]
    assert (program.inputs, program.first, len(program.code)) == (3, 3, 2)


def test_all_substitutions_are_made_at_once():
    assert run(substitute(example(), np.array([0, 1]), np.array([1, 0]))) == [-5, 30, -35]
    assert run(substitute(example(), np.array([4]), np.array([3]))) == [3, 30, 6]
