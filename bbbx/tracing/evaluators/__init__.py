"""Values and sparse derivatives, on a tape or in XLA. Read `_compiler.py` first."""
