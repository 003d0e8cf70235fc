"""Where a rounding may decide a jump, the user's plain call says which way it goes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import FLOAT32_AGREEMENT, JUMP_AGREEMENT
from bbbx.interval._forward import Ranges
from bbbx.interval._perturbation import PerturbedTape, enclose_any_rounding, perturb_model
from bbbx.model._model import Model
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.tape._program import Program, execute
from bbbx.tape._rewriting import dependent

#: Probes lie in these parts of each range. The ends are there for a jump under a max or a min.
_PARTS = [(0.01, 0.05), (0.3, 0.7), (0.95, 0.99)]
#: A range is cut this far from its point nearest zero, so that large terms do not drown a jump.
_REACH = 1e3
#: How many guesses at the jumps' values are tried in one box.
_GUESSES = 200


class _Probe(NamedTuple):
    """A point, and what the plain call gives there for the objective and each row."""

    x: Floats
    values: Floats
    known: Mask  # false for a row that is given as a matrix
    allowance: Floats

    def allows(self, ranges: Ranges) -> bool:
        """Whether the first values lie in these ranges."""
        low, high, flags = ranges
        values, allowance = self.values[: len(low)], self.allowance[: len(low)]
        inside = (low - allowance <= values) & (values <= high + allowance)
        fits = np.where(np.isnan(values), flags & MAYBE_NAN != 0, inside)
        return bool(fits[self.known[: len(low)]].all())


@dataclass(eq=False)
class Jumps:
    """The jumps of the user's model that have a rounding beneath them."""

    model: Model
    #: x ↦ the objective and the traced constraints. A worker does not have it.
    plain_call: Callable[[Floats], Floats] | None
    #: For each of those values, its place among the constraints; -1 for the objective.
    origin: Ints
    #: Whether one of the jumps does not depend on x, and so is folded into the model's numbers.
    some_are_folded: bool
    #: Whether one of them follows arithmetic in float32, which no allowance here covers.
    in_low_precision: bool = False
    #: Whether the functions round to float32 where the tape does not.
    in_float32: bool = False
    #: Set when a worker has met a case that only the plain call can decide.
    missed_plain_call: bool = False

    def for_workers(self) -> "Jumps":
        return replace(self, plain_call=None)

    @cached_property
    def _perturbed(self) -> PerturbedTape | None:
        return None if self.model.evaluator.value_program.callback else perturb_model(self.model)

    def are_in_doubt(self, x: Floats) -> bool:
        """Whether the plain call may be a whole step away from the model at a point."""
        in_doubt = self._perturbed is None or len(self._perturbed.undecided([x])) > 0
        self.missed_plain_call |= in_doubt and self.plain_call is None
        return in_doubt

    def are_settled(self, lower: Floats, upper: Floats) -> bool:
        """Whether the jumps in a box's fixed variables go the same way as in the plain call.

        Such a jump is in doubt at every point, whereas one in a free variable is not at a random
        point. The plain call does not show its value. But each value gives other functions, so
        all but the tape's may be ruled out by a few calls.
        """
        points, perturbed = _scatter(lower, upper), self._perturbed
        doubtful = None if perturbed is None else perturbed.undecided(points)
        if doubtful is not None and not len(doubtful):
            return True
        if self.plain_call is None:
            self.missed_plain_call = True
            return False
        probes = list(map(self._probe, points))
        if perturbed is None or doubtful is None:
            return all(map(self._model_explains, probes))
        return _only_the_tape_fits(perturbed, doubtful, probes, lower < upper)

    def allow_presolve(self, lower: Floats, upper: Floats) -> bool:
        """Whether presolve is right about each jump that it takes to be constant in a box."""
        if self._perturbed is not None and len(self._perturbed.jumps):
            # It knows the tape alone, and not which of its constants have been rounded.
            perturbed, program = self._perturbed, self.model.evaluator.value_program
            low, high, _ = perturbed.enclose(lower, upper).at(perturbed.image)
            trusting = enclose_any_rounding(program, lower, upper)
            is_jump = np.isin(perturbed.image, perturbed.program.first + perturbed.jumps)
            if (is_jump & (low < high) & (trusting.low == trusting.high)).any():
                return False
        return self.are_settled(lower, upper)

    @cached_property
    def are_modelled(self) -> bool:
        """Whether the tape can follow the jumps and float32, and has folded jumps in data rightly.

        If not, the model is another problem than the user's, and it proves nothing.
        """
        if self.in_low_precision or not (self.some_are_folded or self.in_float32):
            return not self.in_low_precision
        probes = list(map(self._probe, _scatter(self.model.lower, self.model.upper)))
        if self.in_float32:
            # A table has no slope by which to size its terms, so the other probes help.
            widest = np.max([probe.allowance for probe in probes], axis=0)
            allowance = FLOAT32_AGREEMENT / JUMP_AGREEMENT * widest
            probes = [probe._replace(allowance=allowance) for probe in probes]
        return all(map(self._model_explains, probes))

    def _model_explains(self, probe: _Probe) -> bool:
        values = np.concatenate([[self.model.objective(probe.x)], self.model.constraints(probe.x)])
        # A linear row with an infinite constant has been replaced by one with the same outcome.
        probe = probe._replace(known=probe.known & ~np.isinf(probe.values))
        return probe.allows(Ranges(values, values, MAYBE_NAN * np.isnan(values)))

    def _probe(self, x: Floats) -> _Probe:
        assert self.plain_call is not None
        model = self.model
        place = np.full(model.rows + 1, -1)
        place[self.origin + 1] = np.arange(len(self.origin))
        place = place[np.concatenate([[0], model.origin + 1])]
        limit = np.concatenate([[0.0], model.row_upper])
        rows, columns = model.jacobian_pattern
        with np.errstate(all="ignore"):
            values = self.plain_call(x)[place] + limit
            terms = np.bincount(rows + 1, np.abs(model.jacobian(x) * x[columns]), len(values))
            terms = np.concatenate([[np.abs(model.gradient(x) * x).sum()], terms[1:]])
            size = np.abs(np.nan_to_num([values, limit, terms], posinf=0.0, neginf=0.0)).sum(0)
        return _Probe(x, values, place >= 0, JUMP_AGREEMENT * size)


def _scatter(lower: Floats, upper: Floats) -> list[Floats]:
    """A few points of a box, of which no free variable is whole or otherwise special."""
    if (lower == upper).all():
        return [lower]
    centre = np.clip(0.0, lower, upper)
    reach = _REACH * np.maximum(1.0, np.abs(centre))
    low, high = np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
    random = np.random.default_rng(0)
    return [low + (high - low) * random.uniform(*part, len(low)) for part in _PARTS]


def _only_the_tape_fits(
    perturbed: PerturbedTape, doubtful: Ints, probes: list[_Probe], free: Mask
) -> bool:
    """Guess the doubtful jumps' values one by one, and drop each guess that a probe refutes.

    A guess that is left must give the tape's functions. Other values than the tape's may do so,
    as at a knot of a continuous curve.
    """
    program, x = perturbed.program, probes[0].x
    registers = (program.first + doubtful).tolist()
    execute(program, x, np.empty(len(program.outputs)))
    on_tape = perturbed.enclose(x, x, {r: program.registers[r] for r in registers})
    shaping = _shaping(program, free, registers)

    guesses: list[list[float]] = [[]]
    some_guess_fits = False
    for _ in range(_GUESSES):
        if not guesses:
            return some_guess_fits
        guess = guesses.pop()
        given = dict(zip(registers, guess, strict=False))
        found = [perturbed.enclose(probe.x, probe.x, given) for probe in probes]
        if not all(p.allows(r.at(program.outputs)) for p, r in zip(probes, found, strict=True)):
            continue
        if len(guess) == len(registers):
            if not _agree(found[0].at(shaping), on_tape.at(shaping)):
                return False
            some_guess_fits = True
            continue
        following = registers[len(guess)]
        least = min(ranges.low[following] for ranges in found)
        most = max(ranges.high[following] for ranges in found)
        if not 0.0 <= most - least < _GUESSES:
            return False
        guesses += [[*guess, value] for value in np.arange(least, most + 1.0).tolist()]
    return False


def _shaping(program: Program, free: Mask, guessed: list[int]) -> Ints:
    """The registers through which guessed jumps shape the functions of the free variables."""
    varies, used = dependent(program, np.flatnonzero(free)), np.zeros(len(program.registers), bool)
    used[program.outputs] = used[program.code[varies[program.first :], 1:]] = True
    return np.append(np.flatnonzero(used & ~varies), np.compress(varies[guessed], guessed))


def _agree(a: Ranges, b: Ranges) -> bool:
    """Whether two enclosures at a point differ by no more than rounding."""
    same = (a.low == b.low) & (a.high == b.high)
    with np.errstate(all="ignore"):
        gap = np.maximum(a.low - b.high, b.low - a.high)
        close = np.isfinite(gap) & (gap <= JUMP_AGREEMENT * np.abs(a.low))
    return bool(((same | close) & ((a.flags ^ b.flags) & MAYBE_NAN == 0)).all())
