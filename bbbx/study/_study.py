"""The outcome of a comparison: its runs, the paper's table, and the rankings."""

import csv
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.base._text import printable, table
from bbbx.result._result import Result
from bbbx.study import _rankings
from bbbx.study._rankings import Standing

#: The paper's counters (§II.1), and their names in `Stats`.
_COUNTERS = {
    "NTE": "evaluations",
    "NTO": "optimizations",
    "NSPA": "accepted",
    "NRFT": "bound_refusals",
}
_LEGEND = """\
φ     the objective at the best point
NTE   evaluations of the bound that can refuse a node without solving it
NTO   optimizations: nodes given to the backend
NSPA  accepted nodes: those branched on, the root included
NRFT  refusals by a bound, without a finished solve"""
_TITLES = {
    "abadie": "Abadie: mean of time ÷ best time (lower is better)",
    "colville": "Colville: standardised lead in time (higher is better)",
    "optimizations": "Optimizations: mean of NTO and probes ÷ the fewest (lower is better)",
}


class Run(NamedTuple):
    """One method on one problem."""

    problem: str
    method: str
    #: None if the solve raised an error.
    result: Result | None
    #: Why the run counts as failed, or None.
    failure: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Every method on every problem. `str(study)` is the paper's table, a key and 3 rankings."""

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    #: Problem by problem, each in the order of `methods`.
    runs: tuple[Run, ...]

    @property
    def times(self) -> Floats:
        """Seconds, as problems × methods. NaN where the run failed."""
        return self._table("seconds")

    @property
    def optimizations(self) -> Floats:
        """NTO plus the criterion's probes, as problems × methods. NaN where the run failed."""
        return self._table("optimizations") + self._table("probes")

    @property
    def abadie(self) -> Floats:
        """`bbbx.study.abadie` of the times."""
        return _rankings.abadie(self.times)

    @property
    def colville(self) -> Floats:
        """`bbbx.study.colville` of the times."""
        return _rankings.colville(self.times)

    @property
    def rankings(self) -> dict[str, tuple[Standing, ...]]:
        """The methods, best first, by "abadie", "colville" and "optimizations".

        A method that solved fewer problems always comes after one that solved more.
        """
        counts = np.maximum(self.optimizations, 1)  # presolve alone may finish a problem
        return {
            "abadie": _rankings.standings(self.methods, self.times, _rankings.mean_ratio),
            "colville": _rankings.standings(self.methods, self.times, _rankings.standard_score),
            "optimizations": _rankings.standings(self.methods, counts, _rankings.mean_ratio),
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each run, with its method's score and place in each ranking."""
        records = list(self._records())
        try:
            with open(path, "w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, list(records[0]))
                writer.writeheader()
                writer.writerows(records)
        except OSError as failure:
            raise InputError(f"cannot write {os.fspath(path)!r}: {failure.strerror}") from failure

    def __str__(self) -> str:
        header = ["problem", "method", "φ", "time (s)", *_COUNTERS, ""]
        blocks = [table(header, list(map(_cells, self.runs)), left={0, 1, len(header) - 1})]
        blocks.append(_LEGEND)
        for name, standings in self.rankings.items():
            rows = [
                [str(place), method, f"{solved}/{len(self.problems)}", _number(score, ".5f")]
                for place, method, solved, score in standings
            ]
            ranking = table(["", "method", "solved", "score"], rows, left={1})
            blocks.append(f"{_TITLES[name]}\n{ranking}")
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        failed = sum(run.failure is not None for run in self.runs)
        return (
            f"<Study: {len(self.problems)} problems × {len(self.methods)} methods, {failed} failed>"
        )

    def _table(self, counter: str) -> Floats:
        values = [
            run.result.stats[counter] if run.result is not None and not run.failure else math.nan
            for run in self.runs
        ]
        return np.array(values, dtype=np.float64).reshape(len(self.problems), len(self.methods))

    def _records(self) -> Iterator[dict[str, Any]]:
        rankings = self.rankings
        for problem, method, result, failure in self.runs:
            record: dict[str, Any] = {
                "problem": _inert(problem),
                "method": _inert(method),
                "status": "failed" if failure or result is None else result.status,
                "fun": None if result is None else result.fun,
            }
            for column, counter in {"seconds": "seconds", **_COUNTERS}.items():
                record[column] = None if result is None else result.stats[counter]
            record["failure"] = _inert(failure or "")
            for name, standings in rankings.items():
                own = next(standing for standing in standings if standing.method == method)
                record[f"{name}_score"] = None if math.isnan(own.score) else own.score
                record[f"{name}_place"] = own.place
            yield record


def _cells(run: Run) -> list[str]:
    numbers, note = ["-"] * (2 + len(_COUNTERS)), f"failed: {run.failure}"
    if (result := run.result) is not None:
        numbers = [_number(result.fun, ".8g"), f"{result.stats.seconds:.4f}"]
        numbers += [str(result.stats[counter]) for counter in _COUNTERS.values()]
        note = note if run.failure else str(result.status)
    return [run.problem, run.method, *numbers, note]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def _inert(text: str) -> str:
    """Text that a spreadsheet does not take for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
