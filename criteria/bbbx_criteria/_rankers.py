"""Orders for the fortuitous integer variables. The last one fixed is the first revisited."""

import numpy as np

from bbbx import Capabilities, Node
from bbbx.kernels import Ints


def by_reduced_gradient(node: Node, fivs: Ints) -> Ints:
    """The paper's order: by decreasing |reduced gradient|, so the cheapest move is tried first."""
    return fivs[np.argsort(-np.abs(node.reduced_gradient[fivs]), kind="stable")]


def by_index(node: Node, fivs: Ints) -> Ints:
    """In the order of the variables."""
    return fivs


def fix_none(node: Node, fivs: Ints) -> Ints:
    """Leave every FIV free."""
    return fivs[:0]


vars(fix_none)["capabilities"] = Capabilities(fixes_nothing=True)
