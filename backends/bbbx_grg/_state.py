"""GRG's working state.

Everything here is scaled. The columns are the model's variables, then two artificial variables
for each nonlinear row, then one slack s = −c(x) for each row. So the rows read A·z = rhs, every
inequality is a bound on a column, and the slacks' columns are the identity.
"""

from bbbx import Outcome
from bbbx.kernels import FloatMatrix, Floats, Ints, Mask, Program, record

# A column's status. HELD is non-basic between its bounds: it waits to become superbasic.
BASIC, SUPERBASIC, AT_LOWER, AT_UPPER, HELD = 0, 1, 2, 3, 4

# How a stage of the solve ended.
DONE, INFEASIBLE, CUT_OFF, UNBOUNDED, FAILED, PAUSED, UNDEFINED = range(7)
OUTCOMES = {
    DONE: Outcome.SOLVED,
    INFEASIBLE: Outcome.INFEASIBLE,
    CUT_OFF: Outcome.CUT_OFF,
    UNBOUNDED: Outcome.UNBOUNDED,
}

# Where a paused solve goes on.
LINEARISED, SETTLING, DUAL, PRIMAL = 0, 1, 2, 3


@record
class Sparse:
    """A matrix by lines, which are its rows or its columns."""

    start: Ints
    index: Ints
    value: Floats


@record
class Factorisation:
    """The inverse of the basis as a product of eta matrices: its LU factors, then the updates.

    An eta does x[row] /= pivot, then x[i] −= value·x[row] for each of its entries.
    """

    row: Ints
    pivot: Floats
    first: Ints
    last: Ints
    index: Ints
    value: Floats
    # Scratch for the factorisation.
    row_count: Ints
    column_count: Ints
    pending: Ints
    singletons: Ints
    singleton_rows: Ints
    nucleus: Ints
    dense: Floats
    etas: int = 0
    entries: int = 0
    fresh_entries: int = 0  # before the updates
    updates: int = 0
    generation: int = 0  # counts factorisations


@record
class Secant:
    """What a quasi-Newton update needs. Its arrays are empty if the Hessian is exact."""

    point: Floats  # of the last update, unscaled
    jacobian: Floats  # there
    step: Floats
    change: Floats  # in the Lagrangian's gradient
    product: Floats  # of the matrix and the step
    phase_one: bool = False


@record
class Functions:
    """The model's nonlinear part, and where its derivatives go."""

    value_program: Program
    jacobian_program: Program
    hessian_program: Program
    inputs: Floats  # the point last evaluated, unscaled, then the Hessian's weights
    values: Floats
    jacobian: Floats
    hessian: Floats
    start: Ints  # of each function's entries in `jacobian`
    column: Ints
    in_columns: Ints  # where each of the rows' entries sits in `Work.columns`
    hessian_source: Ints  # the entry of `hessian` behind each entry of `Work.hessian`
    nonlinear: Ints  # the variables that enter nonlinearly
    secant: Secant
    quadratic: bool  # linear rows and a constant Hessian: the subproblem is the problem
    hessian_known: bool = False  # `Work.hessian` is that of the present origin


@record
class Snapshot:
    """A parent's factorised state, from which each of its children and probes starts."""

    z: Floats
    status: Ints
    basis: Ints
    superbasics: Ints
    cholesky: FloatMatrix
    count: int = 0
    etas: int = 0
    entries: int = 0
    updates: int = 0
    generation: int = -1


@record
class Work:
    n: int  # variables
    k: int  # nonlinear rows
    m: int  # rows
    slack: int  # the first slack's column
    functions: Functions
    columns: Sparse
    rows: Sparse  # the same matrix without the artificial and slack columns
    hessian: Sparse  # of the Lagrangian, both triangles
    factor: Factorisation
    snapshot: Snapshot
    scale: Floats  # a variable or a row, in the model's units, is its scaled value times this
    least_scale: Floats  # of each nonlinear row
    row_lower: Floats
    row_upper: Floats
    integers: Ints

    # The point and the partition of its columns.
    z: Floats
    lower: Floats
    upper: Floats
    tolerance: Floats
    status: Ints
    basis: Ints  # the basic column of each row
    superbasics: Ints
    cholesky: FloatMatrix  # upper triangular R, with RᵀR = ZᵀHZ on the superbasics

    # The subproblem: the model linearised at `origin`.
    origin: Floats
    rhs: Floats
    origin_gradient: Floats
    singular: Mask  # the variable is on an edge where its slope is infinite, as √x's is at 0
    stiffness: Floats  # the largest entry in each of the Hessian's rows
    damping: Floats  # added to the Hessian's diagonal
    gradient: Floats  # of the quadratic model at z
    reduced: Floats  # the reduced gradient
    multipliers: Floats  # of the rows, unscaled
    penalty: Floats  # the merit function's price of each nonlinear row's violation, unscaled

    # Scratch.
    direction: Floats
    curvature: Floats  # H·direction
    change: Floats  # a row of the tableau, or the reduced gradient's rate of change
    previous: Floats
    target: Floats
    weight: Floats  # Devex
    column: Floats
    dual: Floats
    border: Floats
    spike: Floats
    frozen: Mask

    budget: int  # iterations between two returns to Python
    major_cost: int  # the tapes' work in a major iteration, in such iterations
    count: int = 0  # superbasics
    cholesky_valid: bool = False
    value: float = 0.0  # the objective at `origin`
    estimate: float = 0.0  # the quadratic model's value, as the dual iterations raise it
    gradient_scale: float = 1.0
    gradient_floor: float = 0.0
    gradient_noise: float = 0.0  # from the nonlinear variables, which multipliers pass on
    hessian_scale: float = 0.0
    dual_tolerance: float = 0.0
    proximity: float = 0.0  # the size of `damping`
    phase_one: bool = False
    outside: bool = False  # `origin` may violate a bound or a linear row
    met_steep: bool = False  # this solve has read slopes beside an infinite one
    flat: bool = False  # the dual iterations ignore curvature
    wide: bool = False  # too many superbasics for a dense reduced Hessian
    conjugacy: float = 0.0  # the last squared residual of conjugate gradients; 0 restarts them
    first_gain: float = 0.0  # the largest reduced gradient that they have met
    stage: int = 0
    majors: int = 0
    iterations: int = 0
    pause_at: int = 0
    stage_iterations: int = 0
    rounds: int = 0
    switches: int = 0
    stalls: int = 0
    futile_steps: int = 0  # in a row, that have not lowered the objective
    seed: int = 1

    # The request.
    cutoff: float = 0.0
    convex: bool = False
    rough: bool = False
    probe: bool = False
    exacting: bool = False  # go on for as long as the objective falls
    major_limit: int = 0
