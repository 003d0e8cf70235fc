"""The direction-finding subproblem: the Lagrangian's quadratic model on the linearised rows."""

import math

from bbbx.kernels import routine
from bbbx_grg._basis import reduce, settle
from bbbx_grg._dual import most_violated, repair, shift_costs
from bbbx_grg._linearise import loosen_dual_tolerance
from bbbx_grg._newton import hold_all, newton_direction, rebuild, refresh_gradient
from bbbx_grg._primal import descend
from bbbx_grg._state import (
    CUT_OFF,
    DONE,
    DUAL,
    FAILED,
    PRIMAL,
    SETTLING,
    Work,
)
from bbbx_grg._vectors import add

_ROUNDS = 8  # of settling, dual and primal iterations; all but the first undo numerical trouble


@routine
def duality_gap(w: Work) -> float:
    """How far the tangent plane of the Lagrangian at z falls within the bounds (§I.7.B)."""
    gap = 0.0
    for j in range(len(w.z)):
        slope = w.reduced[j]
        if slope != 0.0:
            fall = slope * (w.z[j] - (w.lower[j] if slope > 0.0 else w.upper[j]))
            if fall < math.inf or abs(slope) > w.dual_tolerance:
                gap += fall
    return gap


@routine
def read_multipliers(w: Work) -> None:
    """A row's multiplier is its slack's reduced gradient. One of the wrong sign is rounding."""
    for i in range(w.m):
        j = w.slack + i
        slope = w.reduced[j]
        unlimited = abs(w.lower[j] if slope > 0.0 else w.upper[j]) == math.inf
        w.multipliers[i] = 0.0 if unlimited else slope / w.scale[j]


@routine
def _is_violated(w: Work) -> bool:
    for j in range(len(w.z)):
        w.weight[j] = 1.0
    return most_violated(w)[0] >= 0


@routine
def _begin_round(w: Work) -> None:
    """Satisfy the rows, and choose between dual and primal iterations."""
    w.flat = w.rounds > 1 or w.wide or not w.convex
    w.rounds += 1
    w.stage_iterations = 0
    if not w.cholesky_valid:
        rebuild(w)
    settle(w)
    refresh_gradient(w)
    if not w.flat and w.count > 0:
        reduce(w, w.gradient, w.reduced)
        newton_direction(w)
        add(1.0, w.direction, w.z)
        refresh_gradient(w)
    w.stage = DUAL if _is_violated(w) else PRIMAL
    if w.stage == DUAL:
        if w.flat:
            hold_all(w)
            settle(w)
        reduce(w, w.gradient, w.reduced)
        loosen_dual_tolerance(w)
        shift_costs(w)


@routine
def _is_cut_off(w: Work) -> bool:
    refresh_gradient(w)
    reduce(w, w.gradient, w.reduced)
    return w.estimate - duality_gap(w) >= w.cutoff


@routine
def solve_subproblem(w: Work) -> int:
    """Move z from `origin` to the subproblem's solution, or go on doing so after a pause."""
    while w.rounds < _ROUNDS or w.stage != SETTLING:
        if w.stage == SETTLING:
            _begin_round(w)
        if w.stage == DUAL:
            exact = w.functions.quadratic and w.proximity == 0.0 and w.rounds == 1 and not w.flat
            outcome = repair(w, w.cutoff if exact else math.inf)
            if outcome == CUT_OFF and _is_cut_off(w):
                read_multipliers(w)
                return CUT_OFF
            if outcome in (FAILED, CUT_OFF):
                w.stage = SETTLING
                continue
            if outcome != DONE:
                return outcome
            refresh_gradient(w)
            w.cholesky_valid = w.cholesky_valid and not w.flat
            w.stage, w.stage_iterations = PRIMAL, 0
        outcome = descend(w)
        if outcome != DONE:
            return outcome
        w.stage = SETTLING
        if w.stage_iterations > 0:
            settle(w)
            if not w.cholesky_valid or _is_violated(w):
                continue
        read_multipliers(w)
        return DONE
    return FAILED
