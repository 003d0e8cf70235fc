"""One continuous problem: solving it, and proving its bound. Read `_node_solver.py` first."""
