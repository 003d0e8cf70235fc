"""The race's rules: which runs count as proved, found or false, and the mean of their times."""

import csv
import math
import os
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from race_solvers import OURS, Run

FOLDER = Path(os.environ.get("BBBX_SHARED", Path(__file__).parents[2] / "shared")) / "minlplib"
#: These are relative to the optimum, or absolute where it is below 1.
REACHED = 3e-4
BOUND_SLACK = 1e-5
#: This one is absolute.
FEASIBLE = 1e-6


@dataclass(frozen=True)
class Instance:
    name: str
    path: Path
    convex: bool
    maximize: bool
    optimum: float
    #: The set that it is reported under.
    group: str


def read_index(folder: Path, group: str | None = None) -> list[Instance]:
    """Without a group, the instances fall into "convex" and "other"."""
    with (folder / "index.csv").open(newline="") as file:
        return [
            Instance(
                row["name"],
                folder / f"{row['name']}.nl",
                convex=row["convex"] == "True",
                maximize=row["sense"] == "max",
                optimum=float(row["optimum"]),
                group=group or ("convex" if row["convex"] == "True" else "other"),
            )
            for row in csv.DictReader(file)
        ]


@dataclass(frozen=True)
class Score:
    """One solver's run on one instance, held against the known optimum."""

    instance: Instance
    solver: str
    run: Run
    time_limit: float

    @property
    def has_point(self) -> bool:
        return self.run.value is not None

    @property
    def found(self) -> bool:
        return self.distance(self.run.value) <= REACHED

    @property
    def proved(self) -> bool:
        in_time = self.run.claims_proof and self.run.seconds <= self.time_limit
        return in_time and self.found and not self.fault

    @property
    def seconds(self) -> float:
        """The time that counts."""
        return self.run.seconds if self.proved else self.time_limit

    @property
    def fault(self) -> str:
        """Why an answer of bbbx is false. Empty if it is not, and for the peers."""
        run = self.run
        if self.solver not in OURS:
            return ""
        if run.status == "crashed":
            return f"crash: {run.error}"
        if run.status in ("infeasible", "unbounded") or (
            run.status == "optimal" and not self.found
        ):
            return f"wrong {run.status}"
        if run.violation is not None and run.violation > FEASIBLE:
            return "violated point"
        if run.bound is not None and not self._excess(run.bound) <= BOUND_SLACK:
            return f"bound {run.bound:.10g} past the optimum"
        return ""

    def distance(self, value: float | None) -> float:
        """How far a value or a bound is from the optimum. A missing one is infinitely far."""
        return math.inf if value is None or math.isnan(value) else abs(self._excess(value))

    def _excess(self, value: float) -> float:
        """How much worse than the optimum a value is."""
        optimum = self.instance.optimum
        return (optimum - value if self.instance.maximize else value - optimum) / max(
            abs(optimum), 1
        )


def shifted_mean(seconds: Iterable[float]) -> float:
    """The geometric mean, shifted by 1 s."""
    return math.expm1(statistics.fmean(map(math.log1p, seconds)))
