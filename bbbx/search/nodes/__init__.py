"""The evaluation of one node: accepted, or refused and why. Read `_bounders.py` first."""
