"""Experiments and figures."""
