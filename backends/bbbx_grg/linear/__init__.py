"""GRG's basis and pivots on a linear program, which has no superbasics. Read `_solve.py` first."""
