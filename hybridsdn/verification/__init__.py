"""Proof, from the tables that switches really hold, that hosts reach each other."""
