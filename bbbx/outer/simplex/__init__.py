"""A dual simplex method for a program that changes little between solves.

The solver of the global search lays its program out and factorises it for each solve, since all of
its rows change. This one keeps an explicit inverse, so that a new bound or row costs only pivots.
Read `_inverse.py` first.
"""
