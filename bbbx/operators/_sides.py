"""What is proved of a function, as two bits: that it is convex, and that it is concave."""

UNKNOWN, CONVEX, CONCAVE, AFFINE = range(4)

_MIRRORED = (UNKNOWN, CONCAVE, CONVEX, AFFINE)


def scaled(sides: int, sign: float) -> int:
    """The curvature of a multiple. A sign of 0 stands for one that is not known."""
    if sign > 0:
        return sides
    return _MIRRORED[sides] if sign < 0 else sides & _MIRRORED[sides]


def compose(outer: int, direction: int, inner: int) -> int:
    """The curvature of f(g), where f rises (1), falls (-1) or may do both (0)."""
    return outer & scaled(inner, direction)
