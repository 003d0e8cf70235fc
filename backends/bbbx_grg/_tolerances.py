"""GRG's numerical tolerances. No proof rests on them: the search derives each bound itself.

Import these by name: a cached kernel is then compiled again when one that it holds has changed.
"""

# ---- Rounding ----

#: The spacing of the floating-point numbers, relative to their size.
SPACING = 2.3e-16
#: The error of a computed number, as a share of its size or of its terms.
NOISE = 1e-14
#: The error of the multipliers, as a share of the largest.
MULTIPLIER_NOISE = 1e-13
#: A reduced gradient, as a share of its terms, that rounding does not explain.
REAL_SLOPE = 1e-13
#: A curvature is noise below this share of its terms, plus this share of the Hessian's scale.
CURVATURE_NOISE, CURVATURE_FLOOR = 1e-13, 1e-22
#: A curvature that cancels to the first share is 0, and one that cancels to the second is measured
#: again.
CANCELLED_CURVATURE, DOUBTFUL_CURVATURE = 1e-10, 1e-5

# ---- Feasibility ----

#: Scaled; and ten times this in the model's own units.
PRIMAL_TOLERANCE = 1e-9
#: Violations, in multiples of their tolerances: that count as feasible, that a point which no
#: longer moves may keep, that a rough answer may keep, and that a diverging point may keep.
FEASIBLE, SETTLED_VIOLATION, ROUGH_VIOLATION, DIVERGING_VIOLATION = 10.0, 100.0, 1e4, 1e6
#: A row that is this near its bound, as a share of its terms, is on it.
ON_BOUND = 1e-9
#: A residual this small needs no restoration.
RESTORED = 1e-13
#: Phase 1 gives up once its bound exceeds this share of the violation, and this much more.
INFEASIBLE_SHARE, INFEASIBLE_MARGIN = 1e-3, 1e-9
#: Without convexity it gives up when it can gain less than this share of the violation.
LEAST_PROMISE = 1e-5

# ---- Optimality ----

#: Relative to the gradient's size. An exacting solve multiplies it by the second number.
DUAL_TOLERANCE, EXACTING_SHARE = 1e-11, 1e-4
#: The least gain that is followed up, as a share of the objective.
LEAST_GAIN = 1e-11
#: A quasi-Newton step that promises this share of the objective, and is cut to the second share of
#: its length, has met the noise of the functions, such as an ODE solver's.
NOISY_GAIN, NOISY_STEP = 1e-7, 0.05
#: A step is futile if it changes the objective by no more than this share.
FUTILE_CHANGE = 1e-15
#: Steps, relative to the variables' sizes: one that ends the solve, and one that needs no test.
SETTLED_STEP, TRUSTED_STEP = 1e-11, 1e-8
#: A shorter step of the active-set method counts as a stall.
DEGENERATE_STEP = 1e-12
#: A rough answer will do if a variable is this far from an integer, and the duality gap is below
#: these shares of the objective and of its distance from the cutoff.
FRACTIONAL, ROUGH_GAP, ROUGH_CUTOFF_GAP = 1e-2, 1e-4, 1e-2

# ---- Pivots and factors ----

#: The least pivot of an exchange. After a smaller one the basis is factorised afresh.
LEAST_PIVOT = 1e-9
#: The least entry by which a superbasic variable may enter the basis.
LEAST_SUPERBASIC_PIVOT = 1e-13
#: A ratio test passes over the rates below this share of the largest.
NEGLIGIBLE_RATE = 1e-11
#: The share by which the tableau's row and column may disagree on a pivot.
PIVOT_DISAGREEMENT = 1e-3
#: No pivot of the factors is smaller.
SINGULAR = 1e-10
#: An entry of the factors or of the inverse that is dropped.
NEGLIGIBLE_ENTRY = 1e-14
#: An entry of a right-hand side that is not worth eliminating.
VANISHED = 1e-40

# ---- What counts as infinite ----

#: A feasible point this far out, or with an objective this far below 0, is reported as unbounded.
DIVERGING_POINT, DIVERGING_VALUE = 1e15, 1e100
#: Multipliers this many times the gradient's size are running away.
DIVERGING_MULTIPLIER = 1e13
#: A variable does not rest on a bound this far out.
INFINITE_BOUND = 1e300
#: A ray is straight if its nonlinear variables move by no more than this share of its length.
STRAIGHT_RAY = 1e-12
