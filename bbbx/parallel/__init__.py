"""Work in other processes. Read `_coordinator.py` first."""
