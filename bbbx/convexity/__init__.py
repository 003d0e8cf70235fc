"""Proofs and refutations of convexity, which change no model. Read `_prover.py` first."""
