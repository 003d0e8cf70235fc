"""What plugins receive and return, and how they are found. Read `_protocols.py` first."""
