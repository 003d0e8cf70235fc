"""Between JAX and the tape. Read `evaluators/_compiler.py` first."""
