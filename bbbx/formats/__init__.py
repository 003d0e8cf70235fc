"""AMPL's .nl and .sol files. Read `_read.py` first."""
