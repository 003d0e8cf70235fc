"""What backends, criteria, rankers and splitters receive and return."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.compiled._deadline import is_past
from bbbx.model._model import Model


class Outcome(StrEnum):
    """How a node solve ended. It is a claim: the search checks it against the multipliers."""

    #: x is a KKT point.
    SOLVED = "solved"
    #: The multipliers weigh the rows that cannot be met.
    INFEASIBLE = "infeasible"
    #: Stopped early, because x and the multipliers bound P(S) by the cutoff.
    CUT_OFF = "cut_off"
    #: x is feasible, and far along a path on which f keeps falling.
    UNBOUNDED = "unbounded"
    #: Anything else, the deadline too.
    FAILED = "failed"


#: For the code that runs at every node: Python 3.11 is slow to look a member up in its class.
SOLVED, INFEASIBLE, CUT_OFF, UNBOUNDED, FAILED = Outcome


@dataclass(slots=True)
class Request:
    """The continuous problem P(S): the model within a box. A backend changes none of it."""

    lower: Floats
    upper: Floats
    #: Where to start: often the parent's solution, so it may lie outside the box.
    start: Floats
    #: What the same backend returned as `Answer.warm` along with `start`, or None.
    warm: Any = None
    #: The solve may stop once it can bound P(S) from below by this value (§I.7.B).
    cutoff: float = math.inf
    #: When to give up, on the clock of `time.monotonic`.
    deadline: float = math.inf
    #: The variable to push from `start` to its fixed value (the auxiliary problem of §I.6).
    separation: int | None = None
    #: Whether the search relies on P(S) being convex, so that a tangent plane bounds it.
    convex: bool = False
    #: Whether a few digits are enough so long as an integer variable is clearly fractional.
    rough: bool = False
    #: A probe needs only an estimate, so a backend may end it early as `FAILED`.
    probe: bool = False
    #: An earlier answer proved too little, so this one should be as accurate as it can be.
    exacting: bool = False

    def is_late(self) -> bool:
        """Whether the deadline has passed. It raises a Ctrl-C that other code has swallowed."""
        return is_past(self.deadline)


@dataclass(slots=True)
class Answer:
    """A backend's answer to a `Request`.

    There is one multiplier for each row, in the Lagrangian L = f + Σ λ_i·c_i: λ_i ≥ 0 at a row's
    upper bound and λ_i ≤ 0 at its lower bound. Variable bounds have none. With `INFEASIBLE`, f is
    left out of L, and x should be a point of least violation.
    """

    outcome: Outcome
    x: Floats | None = None
    multipliers: Floats | None = None
    #: Anything that helps to solve a nearby node. It must stay valid through later solves.
    warm: Any = None
    iterations: int = 0
    #: Whether it was the auxiliary problem that showed P(S) to be infeasible.
    auxiliary: bool = False


@dataclass(frozen=True)
class Capabilities:
    """What a plugin can do, as its attribute `capabilities`. Each default is always right.

    A subclass or a wrapper does not inherit them, since it may do otherwise.
    """

    #: It neither keeps nor changes the arrays that it gets, and so needs no copies. A backend also
    #: answers with new, contiguous float64 arrays of the right shapes, which nothing then checks.
    borrows_arrays: bool = False
    #: A criterion or a splitter: the search may separate without it, where it has a better way.
    is_optional: bool = False
    #: A criterion: a function from it to a variant that never probes, for trees that soon end.
    without_probes: Callable[[Any], Any] | None = None
    #: A ranker: it leaves every FIV free, and need not be asked.
    fixes_nothing: bool = False
    #: A backend: a function from it and a number to a variant that gives up after so many
    #: iterations. It may then be given its kinks rounded off, or cutting planes where it stalls.
    with_iteration_limit: Callable[[Any, int], Any] | None = None
    #: A backend: the name of the one to ask when its own answer proves too little.
    second_opinion: str = "grg"
    #: A backend: beyond this many variables it is too slow to be another's second opinion.
    most_variables: float = math.inf


class Backend(Protocol):
    """A solver for the nodes' continuous problems."""

    def prepare(self, model: Model) -> Callable[[Request], Answer]:
        """Do the work that a model's nodes share, and return the function that solves one."""


class Branch(NamedTuple):
    """A criterion's choice: the separation variable, and whether its right wing comes first."""

    variable: int
    up: bool


class Node(Protocol):
    """A read-only view of an accepted node, valid during the call that receives it.

    Arrays have one entry for each variable of the flat model, and values are minimised.
    """

    @property
    def x(self) -> Floats:
        """The solution of P(S), or of the linear program that stands in for it."""

    @property
    def value(self) -> float:
        """The objective at `x`."""

    @property
    def candidates(self) -> Ints:
        """The integer variables that are fractional at `x`. A criterion picks one of them."""

    @property
    def fraction(self) -> Floats:
        """x − floor(x)."""

    @property
    def reduced_gradient(self) -> Floats:
        """The gradient of the Lagrangian at `x`."""

    @property
    def lower(self) -> Floats:
        """The lower bounds in force. A fixed variable has equal bounds."""

    @property
    def upper(self) -> Floats:
        """The upper bounds in force."""

    @property
    def level(self) -> int:
        """How many levels lie above the node."""

    @property
    def cutoff(self) -> float:
        """The value at which a node is refused: infinite until there is an incumbent."""

    @property
    def down_cost(self) -> Floats:
        """The pseudo-costs A: the mean rise of the objective for a unit move down."""

    @property
    def up_cost(self) -> Floats:
        """The pseudo-costs B, for a move up."""

    @property
    def down_count(self) -> Ints:
        """How many observations stand behind `down_cost`."""

    @property
    def up_count(self) -> Ints:
        """How many observations stand behind `up_cost`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each variable, as in `Result.names`. An auxiliary one is called `#7`."""

    @property
    def own(self) -> Mask:
        """Which variables are the user's own, and not added by bbbx."""

    def probe(self, variable: int, up: bool) -> float:
        """Estimate the value of a wing's first node by a short solve: inf if it is refused."""


class Split(NamedTuple):
    """A splitter's choice: the range to cut in two, where, and whether the upper part comes first.

    An integer variable's parts end at the floor of the point, and begin one above it.
    """

    variable: int
    point: float
    up: bool


class RangeNode(Protocol):
    """A read-only view of a node of the global search, valid during the call that receives it.

    Arrays have one entry for each variable of the flat model, and then one for each auxiliary
    variable of the relaxation. Values are minimised.
    """

    @property
    def x(self) -> Floats:
        """The solution of the linear relaxation."""

    @property
    def value(self) -> float:
        """The relaxation's objective at `x`."""

    @property
    def candidates(self) -> Ints:
        """The variables whose ranges are worth splitting, by falling `violation`."""

    @property
    def violation(self) -> Floats:
        """How much of the relaxation's error is due to each range, priced by the multipliers."""

    @property
    def lower(self) -> Floats:
        """The lower bounds in force."""

    @property
    def upper(self) -> Floats:
        """The upper bounds in force."""

    @property
    def integer(self) -> Mask:
        """Which variables take whole values."""

    @property
    def width(self) -> Floats:
        """Each range as a share of that at the root. An infinite one has 1."""

    @property
    def point(self) -> Floats:
        """A good place to split each range: a kink, or else between `x` and the middle."""

    @property
    def level(self) -> int:
        """How many ranges the path has split."""

    @property
    def cutoff(self) -> float:
        """The value at which a node is refused: infinite until there is an incumbent."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each variable, as in `Result.names`. An auxiliary one is called `#7`."""

    @property
    def own(self) -> Mask:
        """Which variables are the user's own, and not added by bbbx."""

    def probe(self, variable: int, point: float, up: bool) -> float:
        """Estimate the value of one part of a split by a short solve: inf if it is refused."""


#: Picks the range that the global search cuts in two: `splitter(node) -> Split`.
Splitter = Callable[[RangeNode], Split]
#: Picks the separation variable and its first wing: `criterion(node) -> Branch`.
Criterion = Callable[[Node], Branch]
#: `ranker(node, fivs)` returns the FIVs to fix, in order. The others stay free.
Ranker = Callable[[Node, Ints], Iterable[int]]
