"""A tape as a JAX function. Read `_function.py` first."""
