"""The linear relaxation of a model that is not convex. Read `_relaxation.py` first."""
