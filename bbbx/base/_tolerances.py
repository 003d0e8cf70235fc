"""Every number on which a proof or a claim depends. docs/proofs.md explains the main ones to users.

A constant that only steers effort, or chooses among valid options, stays in the file that uses it.
Import these by name: a cached kernel is then compiled again when one that it holds has changed.
"""

import sys

# ---- What a result claims ----

#: No feasible point violates a constraint by more than this, in the user's units or in the model's,
#: which has scaled its small rows up. So no proof loses a point that violates none by more.
FEASIBILITY = 1e-6
#: Nor by more than this share of the constraint's terms. It covers data rounded to float32.
RELATIVE_FEASIBILITY = 2e-7
#: A row's tiny constant is taken for a rounding error if it has so few digits that it may be this
#: share of two numbers that have cancelled, each of up to this many steps of the row's variables.
RESIDUE_SHARE, RESIDUE_STEPS = 2.0**-42, 2.0**15
#: The objective, and a row with integer variables, is at least this share of a variable's step.
LEAST_REACH = 1e-8
#: A variable that is whole or on a bound has a big M if its step is this many times the row's
#: finest. It then does not count among the terms, where it would hide the rest of the row.
BIG_M = 1e3
#: The other such variables together count for at most this many steps of a continuous one.
HELD_TERMS = 10.0
#: The default absolute gap is this share of the objective's terms, and no more than this.
ABSOLUTE_GAP = 1e-9
#: An integer point meets a linear row whose data are multiples of this, or clearly misses it.
GRID = 1e-5
#: A relaxed variable this near an integer is not offered to a criterion. It proves nothing: the
#: rounded point is checked, and the node is branched on if its bound does not close it.
INTEGRALITY = 1e-6
#: An integer's bound that misses a whole number by no more than this is rounding error: 0.3 / 0.1.
WHOLE_BOUND = 1e-9
#: The cutoff uses this share of the gap, so that rounding cannot put a proved result outside it.
GAP_SHARE = 0.999
#: A point is no local optimum if a neighbour gains this share of its value. A continuous variable's
#: neighbours are these shares of its size away.
LOCAL_GAIN, LOCAL_STEPS = 1e-6, (1e-2, 1e-4)
#: A worker refuses within this share of the caller's gap, so that its refusals stand even if the
#: user's functions round an incumbent's value otherwise than the tape does.
WORKER_GAP_SHARE = 0.99
#: A point that gains less than this share of the worst kept value ties with it, and is not kept.
TIED_VALUE = 1e-12

# ---- Floating point ----

#: Moves a number by one or two units in the last place.
ULP = sys.float_info.epsilon
#: The most by which float32 rounds a number, as a share of it.
FLOAT32_ROUNDING = 2.0**-24
#: Two numbers that were meant to be equal may differ by this share, through a few roundings.
FEW_ROUNDINGS = 4 * ULP
#: The relative error allowed to the C library's functions.
LIBRARY_ERROR = 8 * ULP
#: The same for a function of the user's, which may be computed from two or three of the library's.
COMPOSED_LIBRARY_ERROR = 4 * LIBRARY_ERROR
#: The relative error allowed to an angle that is counted in periods of a sine or a tangent.
PERIOD_ERROR = 1e-14
#: Covers whatever an underflow loses.
TINY = 1e-300
#: The error of a product below this is itself lost to underflow, and is far smaller than this.
UNDERFLOW = 1e-290
#: An implied bound this near zero is the allowance for underflow, added to a bound at zero.
ROUNDED_ZERO = 1e-200
#: Whole numbers are exact up to this, and so are that many multiples of any power of two.
LARGEST_WHOLE = 2.0**53
#: Below this, whole numbers and their halves add up without rounding.
LARGEST_EXACT_HALVES = 2.0**51

# ---- What counts as infinite ----

#: A derived bound beyond this is left out. It is mostly a range that runs off to infinity.
LARGEST_BOUND = 1e15
#: Proofs of convexity read an infinite bound as this, so that a sum is not taken for inf − inf.
FINITE_INFINITY = 1e100

# ---- The bound of a node ----

#: No float64 multipliers make a slope exactly 0, and towards an infinite bound any slope voids a
#: proof. One that is below this share of its own terms counts as 0 there, which is exact for
#: coefficients that differ from the variable's own in their last two bits.
LAST_BITS = 2.0**-50
#: In a linear system, a sum that cancels to this share of its terms is 0, and is never a pivot.
DEPENDENT = 2.0**-47
#: A proof of infeasibility must outlast this many roundings of each term, or the feasibility
#: tolerance, so that it does not rest on the difference between 0.1·3 and 0.3.
ROUNDINGS_OF_DATA = 100.0
#: The rows' rounding errors are enclosed, not estimated, once they may be this share of a bound.
HIDDEN_ERROR = 1e-11
#: A feasible point may lie below a bound by this many times the price of its violations, because
#: the multipliers price them to first order only.
PRICE_MARGIN = 10.0
#: A violation up to this share of a row's terms is the inaccuracy of a solve.
SOLVE_INACCURACY = 1e-8

# ---- The linear relaxation ----

#: Each coefficient and bound of its rows may be off by this share. Within that, the slope of a
#: column towards an infinite bound counts as 0.
COEFFICIENT_ERROR = 32 * ULP
#: An auxiliary column's derived bound beyond this is left out, so that products cannot overflow.
LARGEST_AUXILIARY = 1e100
#: The share by which a power may be off, if its exponent is a rounded quotient.
EXPONENT_ROUNDING = 1e-12
#: Beyond this, a wave's inflections are not known well enough for estimators.
LARGEST_ANGLE = 1e9

# ---- Whether the model is the user's function ----

#: The share of one of a row's terms that its offset's rounding may be. It is far below any gap.
OFFSET_ROUNDING = 1e-9
#: An integer variable this far from 0 multiplies its coefficient's rounding error by as much.
FAR_FROM_ZERO = 1e3
#: A part of a slope that is this many times smaller than the rest has lost digits that a gap shows.
DROWNED_SLOPE = 1e7
#: A quadratic is rewritten from its coefficients only if their rounding errors, divided by this
#: ratio of its eigenvalues, are still far below any gap.
EIGENVALUE_RATIO = 1e-8
#: A quadratic is expanded about 0 if its terms about its centre outgrow its value by more.
CENTRED_TERMS_GROWTH = 1e3
#: Two values at a jump agree if they differ by this share of their terms. It is far above rounding,
#: and far below any gap.
JUMP_AGREEMENT = 1e-10
#: A function that rounds to float32 agrees with the tape if they differ by this share of its terms.
FLOAT32_AGREEMENT = 1e-5
#: An affine row stays on the tape if, as a linear row, its bound would be rounded by more.
ROW_BOUND_ROUNDING = 1e-10
#: The ε that keeps a term defined at 0, for a variable that reaches 1 in a term of weight 1. It
#: shrinks for smaller or heavier ones.
AT_ZERO_EPSILON = 1e-30
#: How far that may move the term's value at 0: both in all, and as a share of the term's range.
AT_ZERO_CHANGE = 1e-20

# ---- Convexity ----

#: A constant that the user wrote must be this many times a difference that is put down to rounding.
DISTINCT_CONSTANT = 1e3
#: A sum that is less than this share of its terms has lost digits, and is done again exactly.
CANCELLED_SUM = 1e-3
#: What rounding may do to an eigenvalue of a matrix with a unit diagonal, for each entry in a row.
CHOLESKY_ERROR = 4 * ULP
#: The multiple of that error which is allowed to a matrix whose entries are sums of products.
PENCIL_ALLOWANCE = 2.0
#: A scaled eigenvalue below this, for each entry in a row, may be 0. The matrix is then singular.
SINGULAR_EIGENVALUE = 8 * CHOLESKY_ERROR
#: So is one whose least eigenvalue is negative by up to this many times as much.
SINGULAR_REACH = 100.0
#: Any other matrix is singular if this many roundings of each entry can make its determinant 0.
SINGULAR_ROUNDINGS = 8.0
#: That is looked into only if a pivot is less than this share of its column.
SUSPECT_PIVOT = 1e-3
#: Two compiled copies of a function differ by more than this share only through such a matrix.
SINGULAR_CHANGE = 1e-9
#: Below this scaled eigenvalue, half of the digits of an inverse are lost, and no plane is taken.
WELL_CONDITIONED = 1e-8
#: An entry of a unit null vector that stands for 0.
NULL_VECTOR_NOISE = 1e-12
#: The share by which a symmetric matrix's mirrored entries may differ. The effect is its square.
ASYMMETRY = 1e-11
#: A Hessian is clearly definite if it stays so when lowered by this many such errors.
CLEARLY_DEFINITE = 1e4
#: It is clearly indefinite if it stays so when raised by this many.
CLEARLY_INDEFINITE = 1e6
#: Terms that cancel may leave a diagonal entry under zero by this share of them.
DIAGONAL_NOISE = 1e-12
#: A tangent plane refutes convexity if it cuts the function by this share of the numbers involved,
#: and by this much more.
REFUTING_SHARE, REFUTING_DEPTH = 1e-7, 1e-14
#: The product of two factors at an angle θ has an eigenvalue of −θ²/4. Rounding hides that of a
#: narrower one than this.
NARROW_ANGLE = 1e-5
#: The shift α is raised by this share of the Hessian's size, which keeps it clear of rounding.
SHIFT_MARGIN = 1e-9
#: A larger α, in units of the Hessian's size, would drown the function in rounding errors.
LARGEST_SHIFT = 1e8

# ---- Values on a grid ----

#: Where the objective's values lie on a grid, a better point must gain this share of a step.
STEP_SHARE = 0.99
#: Two numbers have a common step if their ratio is a fraction, to this relative error.
STEP_ROUNDING = 2e-15
#: The most steps in the smallest number and in the largest, or any ratio would pass for a fraction.
MOST_STEPS_IN_SMALLEST, MOST_STEPS_IN_LARGEST = 10**6, 1e10
#: A value strays from the grid by rounding, and by the tolerance of an equality that defines a
#: variable. A step is this much more.
STEP_CLEARANCE = 1000.0
#: A product magnifies what its operands stray by, so their units are this much more.
OPERAND_CLEARANCE = 1e8
#: A row is refused by divisibility only if it misses its grid by this share of its terms, beyond
#: the feasibility tolerance.
DIVISIBILITY_MARGIN = 1e-12

# ---- Cuts ----

#: A rounded right-hand side is this far below the next multiple of the divisor, plus this share of
#: the integer terms. That spares the points that are feasible only within the tolerance.
MIR_CLEARANCE, MIR_RELATIVE_CLEARANCE = 1e-5, 1e-7
#: A row with an entry beyond this, or its reciprocal, could overflow or underflow when scaled.
EXTREME_ENTRY = 1e100
#: A row that is exceeded by no more than this keeps its coefficients. Tightened ones would leave a
#: row that every point meets within the tolerance.
LEAST_EXCESS = 1e-4
#: A Boolean holds a variable if it leaves it a range this narrow. The variable's square is changed
#: if the slope is this many times that range, so that the function is relaxed by next to nothing.
HELD_RANGE, HELD_CLEARANCE = 1e-10, 1e9
#: The share that is taken of the largest diagonal that a Hessian can spare.
SPARE_SHARE = 0.99
#: What remains must stay definite when its diagonal is lowered by this share for each variable.
SPARE_MARGIN = 1e-12

# ---- The same problem in another process, or after a checkpoint ----

#: The relative and absolute difference allowed to functions that a worker has traced again.
RETRACED_SHARE, RETRACED_DIFFERENCE = 1e-6, 1e-9
#: The difference allowed to a problem's sample values, for the rounding of another machine or
#: release: relative for the objective, and absolute for the sums of constraints.
FINGERPRINT_DIFFERENCE = 1e-9
#: The relative difference allowed to those sums.
FINGERPRINT_ROWS_SHARE = 1e-13
#: Constants that differ by this share of their size may be another machine's rounding of the same
#: ones. A checkpoint's points are then kept, and its proof is not.
CONSTANTS_ROUNDING = 1e-13
#: A saved point belongs to the problem if its value is the saved one, to this share or this much.
SAVED_VALUE_SHARE, SAVED_VALUE_DIFFERENCE = 1e-7, 1e-12
#: The saved value itself stands if the two differ only by this share, which is rounding.
SAVED_VALUE_ROUNDING = 1e-12
