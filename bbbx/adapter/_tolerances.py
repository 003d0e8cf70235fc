"""The adapter's numerical tolerances. No proof rests on them: the search derives its own bounds."""

# ---- KKT errors, in scaled units ----

#: One that ends the rounds, one that still counts as solved, and one that is close to that.
ACCURATE, ACCEPTABLE, CLOSE = 1e-9, 1e-6, 1e-4
#: One that ends a polish, and one that does so once a step no longer gains a digit.
POLISHED, NEARLY_POLISHED = 1e-14, 1e-11

# ---- What counts as far ----

#: A variable that runs this far toward an infinite bound, and is still going, is diverging.
DIVERGING = 1e15
#: Another round does not help a solver that ends this far outside a scaled row, or this far out.
STRANDED, GONE = 1e-4, 1e30
#: A slope toward a bound that is over `DISTANT_BOUND` times max(1, |x|) away is taken for rounding
#: error if it is below `FLAT_SLOPE`, or below that share of the terms that it sums.
FLAT_SLOPE, DISTANT_BOUND = 1e-9, 1e4

# ---- What counts as zero ----

#: A violation this small is no reason to move a row.
NEGLIGIBLE_VIOLATION = 1e-10
#: An equality depends on the others if its pivot, among gradients of size 1, is no larger.
DEPENDENT_PIVOT = 1e-12
#: Keeps Newton's matrix regular where active rows are dependent or the objective is flat.
REGULARISATION = 1e-10

# ---- Moves into the box, away from a point where a derivative is missing or vanishes ----

#: For an answer, which must stay as good as it was.
ANSWER_NUDGE = 1e-13
#: For a slope that tells the solver which way to go.
SLOPE_NUDGE = 1e-10
#: For a start, or for slopes that are typical of the neighbourhood.
WELL_INSIDE = 1e-2
