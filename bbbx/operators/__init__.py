"""Each operation of the tape, with all that is known of it. Read `_operator.py` first."""
