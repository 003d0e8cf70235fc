"""Where a warning says that it comes from."""

import warnings

import bbbx


def test_each_call_with_a_false_word_for_convexity_is_warned_at_its_own_line():
    problem = bbbx.Problem(lambda x: -(x**2), bbbx.Real(-1, 2), convex=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        bbbx.solve(problem)
        bbbx.solve(problem)
        bbbx.describe(problem)
    files = [each.filename for each in caught if each.category is bbbx.ConvexityWarning]
    assert files == [__file__] * 3
