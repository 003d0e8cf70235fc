"""GRG's major iteration: find a direction, search along it, linearise again, test."""

import math

from bbbx.kernels import Floats, Ints, kernel, routine
from bbbx_grg._basis import attraction, is_faint_but_real, reduce_cleanly
from bbbx_grg._dual import violation
from bbbx_grg._line_search import line_search, step_size
from bbbx_grg._linearise import evaluate, linearise, loosen_dual_tolerance, set_curvature
from bbbx_grg._newton import refresh_gradient
from bbbx_grg._start import RESUMED, begin
from bbbx_grg._state import (
    CUT_OFF,
    DONE,
    FAILED,
    INFEASIBLE,
    LINEARISED,
    PAUSED,
    SETTLING,
    UNBOUNDED,
    UNDEFINED,
    Work,
)
from bbbx_grg._subproblem import duality_gap, read_multipliers, solve_subproblem
from bbbx_grg._tolerances import (
    DIVERGING_MULTIPLIER,
    DIVERGING_POINT,
    DIVERGING_VALUE,
    DIVERGING_VIOLATION,
    FEASIBLE,
    FRACTIONAL,
    FUTILE_CHANGE,
    INFEASIBLE_MARGIN,
    INFEASIBLE_SHARE,
    LEAST_PROMISE,
    NOISY_GAIN,
    NOISY_STEP,
    ROUGH_CUTOFF_GAP,
    ROUGH_GAP,
    ROUGH_VIOLATION,
    SETTLED_STEP,
    SETTLED_VIOLATION,
    STRAIGHT_RAY,
)
from bbbx_grg._vectors import add, clear, copy, dot, largest

_GO_ON = -1
_FUTILE_STEPS = 3  # steps in a row that may leave the objective as it was
_SWITCHES = 6  # entries into phase 1


@routine
def _infeasibility(w: Work) -> float:
    """The largest violation of a nonlinear row at `origin`, in units of its tolerance."""
    most = 0.0
    for j in range(w.slack, w.slack + w.k):
        most = max(most, abs(violation(w, j)) / w.tolerance[j])
    return most


@routine
def _is_stationary(w: Work) -> bool:
    """Whether the reduced gradient has the right signs, and only active rows have multipliers."""
    for j in range(len(w.z)):
        if abs(w.reduced[j]) > w.dual_tolerance:
            bound = w.lower[j] if w.reduced[j] > 0.0 else w.upper[j]
            if attraction(w, j) > 0.0 or abs(w.z[j] - bound) > w.tolerance[j]:
                return False
        elif w.reduced[j] != 0.0 and is_faint_but_real(w, w.origin_gradient, j):
            return False
    return True


@routine
def _is_fractional(w: Work) -> bool:
    for j in w.integers:  # noqa: SIM110
        if abs(w.z[j] - math.floor(w.z[j] + 0.5)) > FRACTIONAL:
            return True
    return False


@routine
def _is_far(w: Work) -> bool:
    """Whether a variable has gone very far towards an infinite bound."""
    for j in range(w.n):
        if abs(w.z[j]) > DIVERGING_POINT and math.isinf(w.upper[j] if w.z[j] > 0.0 else w.lower[j]):
            return True
    return False


@routine
def _return_to_origin(w: Work) -> bool:
    copy(w.origin, w.z)
    return evaluate(w) and linearise(w)


@routine
def _switch_phase(w: Work) -> int:
    w.phase_one, w.proximity, w.gradient_floor = not w.phase_one, 1e-2, 0.0
    w.switches += 1
    clear(w.multipliers)
    clear(w.penalty)
    return _GO_ON if w.switches < 2 * _SWITCHES and _return_to_origin(w) else FAILED


@routine
def _damp_more(w: Work) -> int:
    w.proximity = max(100 * w.proximity, 1e-3)
    return _GO_ON if w.proximity < 1e10 and _return_to_origin(w) else FAILED


@routine
def _total_violation(w: Work) -> float:
    total = 0.0
    for j in range(w.slack, w.slack + w.k):
        total += max(max(w.origin[j] - w.upper[j], w.lower[j] - w.origin[j]), 0.0)
    return total


@routine
def _test_phase_one(w: Work, settled: bool) -> int:
    if _infeasibility(w) <= FEASIBLE:
        return _switch_phase(w)
    if w.convex and -duality_gap(w) > INFEASIBLE_SHARE * _total_violation(w) + INFEASIBLE_MARGIN:
        read_multipliers(w)
        return INFEASIBLE
    return INFEASIBLE if settled else _GO_ON


@routine
def _is_least_violation(w: Work) -> bool:
    """Whether phase 1's subproblem promises next to nothing: `origin` is a local minimum."""
    refresh_gradient(w)
    total = _total_violation(w)
    return not w.outside and w.proximity <= 1e-2 and abs(total - w.estimate) < LEAST_PROMISE * total


@routine
def _test(w: Work, settled: bool) -> int:
    """Decide at a new origin whether to stop. `settled` says that the last step was negligible."""
    reduce_cleanly(w, w.origin_gradient)
    loosen_dual_tolerance(w)
    if w.phase_one:
        return _test_phase_one(w, settled)
    infeasibility, gap, outcome = _infeasibility(w), duality_gap(w), _GO_ON
    if infeasibility == 0.0 and _is_stationary(w):
        outcome = DONE
    elif w.value - gap >= w.cutoff:
        outcome = CUT_OFF
    elif w.rough and infeasibility < ROUGH_VIOLATION and _is_fractional(w):
        close = min(ROUGH_GAP * abs(w.value), ROUGH_CUTOFF_GAP * abs(w.cutoff - w.value))
        outcome = DONE if abs(gap) < close and w.value < w.cutoff else _GO_ON
    if outcome != _GO_ON:
        read_multipliers(w)
        return outcome
    if settled and infeasibility < SETTLED_VIOLATION:
        return DONE
    if _is_far(w) or w.value < -DIVERGING_VALUE:
        return UNBOUNDED if infeasibility < DIVERGING_VIOLATION else FAILED
    if (
        w.k > 0
        and largest(w.reduced[w.slack : w.slack + w.k]) > DIVERGING_MULTIPLIER * w.gradient_scale
    ):
        return _switch_phase(w) if infeasibility > SETTLED_VIOLATION else _GO_ON
    return _GO_ON


@routine
def _search_valley(w: Work) -> int:
    """Search a ray on which the Hessian shows no curvature. Its rounding errors can hide some."""
    if w.outside:
        w.outside = False
        return _GO_ON if evaluate(w) and linearise(w) else FAILED
    slope = dot(w.gradient, w.direction, w.n)
    add(1e3 * (abs(w.value) + w.gradient_scale) / abs(slope), w.direction, w.z)
    before, step = w.value, line_search(w)
    if step == 1.0:
        return UNBOUNDED
    if not (linearise(w) if step > 0.0 else _return_to_origin(w)):
        return FAILED
    return _test(w, not w.value < before)


@routine
def _follow_ray(w: Work) -> int:
    """The subproblem falls for ever along w.direction. So does P(S), if no curvature lies ahead."""
    length, curved = largest(w.direction), False
    for j in w.functions.nonlinear:
        curved = curved or abs(w.direction[j]) > STRAIGHT_RAY * length
    if curved and not w.functions.quadratic and w.proximity < 1e6:
        return _damp_more(w)
    if curved and w.functions.quadratic:
        outcome = _search_valley(w)
        if outcome != UNBOUNDED:
            return outcome
    if w.k == 0:
        add(1e6 / length, w.direction, w.z)
        return UNBOUNDED
    if not w.outside and _return_to_origin(w) and _infeasibility(w) <= FEASIBLE:
        return UNBOUNDED
    return FAILED if w.phase_one else _switch_phase(w)


@routine
def _is_in_noise(w: Work, before: float) -> bool:
    """Whether a quasi-Newton step, which the line search has cut short, promised very little."""
    if not len(w.functions.secant.point) or w.outside or w.phase_one or w.proximity >= 1e2:
        return False
    return abs(dot(w.origin_gradient, w.target, w.n)) <= NOISY_GAIN * abs(before)


@routine
def _take_step(w: Work) -> int:
    """Go from the subproblem's solution to the next origin."""
    if (
        w.functions.quadratic
        and w.proximity == 0.0
        and not (w.wide or w.exacting)
        and step_size(w) < 1e5
    ):
        return DONE
    if w.probe:
        return FAILED
    settled = step_size(w) < SETTLED_STEP and w.proximity < 1e2
    if w.phase_one and not w.convex and _is_least_violation(w):
        copy(w.origin, w.z)
        return INFEASIBLE
    before, step = w.value, line_search(w)
    in_noise = step < NOISY_STEP and _is_in_noise(w, before)
    is_stuck = in_noise or (step == 0.0 and w.exacting and not (w.outside or w.phase_one))
    if is_stuck and _return_to_origin(w):
        return _test(w, settled=True) if _infeasibility(w) < SETTLED_VIOLATION else _damp_more(w)
    if step == 0.0 or not linearise(w):
        return FAILED if w.outside else _damp_more(w)
    if step == 1.0:
        w.outside = False
        w.proximity = w.proximity / 10 if w.proximity > 1e-9 else 0.0
        if w.functions.quadratic:
            w.proximity = 0.0
    elif w.outside:
        return _GO_ON if w.majors < 30 else FAILED
    elif step < 0.2:
        w.proximity = max(10 * w.proximity, 1e-4)
    w.futile_steps = (
        0 if abs(w.value - before) > FUTILE_CHANGE * abs(before) else w.futile_steps + 1
    )
    is_futile = w.futile_steps > _FUTILE_STEPS and w.proximity <= 1e-2 and not w.phase_one
    return _test(w, settled or is_futile)


@routine
def _major(w: Work) -> int:
    if w.stage == LINEARISED:
        set_curvature(w)
        w.stage, w.rounds = SETTLING, 0
        w.majors += 1
    outcome = solve_subproblem(w)
    if outcome == PAUSED:
        return PAUSED
    w.stage = LINEARISED
    w.iterations += 1
    if outcome == DONE:
        return _take_step(w)
    if outcome == UNBOUNDED:
        return _follow_ray(w)
    if outcome == INFEASIBLE:
        # Tangent planes enclose a convex set, so then it is empty too.
        if w.convex or w.phase_one or largest(w.multipliers[: w.k]) == 0.0:
            copy(w.origin, w.z)
            return INFEASIBLE
        return _switch_phase(w)
    if outcome == FAILED:
        w.stalls = 0
        return FAILED if w.proximity > 1.0 else _damp_more(w)
    return outcome


@kernel
def iterate(
    w: Work,
    held: int,
    lower: Floats,
    upper: Floats,
    start: Floats,
    status: Ints,
    multipliers: Floats,
    cutoff: float,
    convex: bool,
    rough: bool,
    probe: bool,
    exacting: bool,
    limit: int,
    x: Floats,
) -> tuple[int, int, int]:
    """Begin a solve, or resume it. Iterate until it ends or pauses, and write the point to x.

    Return the outcome, and the counts of minor and major iterations.
    """
    if held != RESUMED:
        w.cutoff, w.convex, w.rough, w.probe, w.exacting = cutoff, convex, rough, probe, exacting
        w.major_limit, w.futile_steps = limit, 0
        if not begin(w, held, lower, upper, start, status, multipliers):
            return UNDEFINED, 0, 0
    outcome = _GO_ON
    w.pause_at = w.iterations + w.budget
    while outcome == _GO_ON:
        outcome = _major(w) if w.majors < w.major_limit or w.stage != LINEARISED else FAILED
        w.pause_at -= w.major_cost
        calls_back = w.functions.value_program.callback | w.functions.hessian_program.callback
        is_due = w.iterations >= w.pause_at or calls_back != 0
        if outcome == _GO_ON and is_due:
            outcome = PAUSED
    for j in range(w.n):
        x[j] = w.z[j] * w.scale[j]
    return outcome, w.iterations, w.majors
