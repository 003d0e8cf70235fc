"""The verdict on one node: accepted, or refused and why. Read `_bounders.py` first."""
