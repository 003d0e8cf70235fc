"""A jaxpr as the nodes of a tape. Read `_interpreter.py` first."""
