"""The scalar program: running it and writing it, without JAX. Read `_program.py` first."""
