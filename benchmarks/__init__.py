"""Measurements against a baseline in the same run. docs/results.md has the figures."""
