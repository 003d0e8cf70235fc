"""The outer approximation of a convex problem by tangent planes. Read `_outer.py` first."""
