"""Finds out what one switch can do, with no controller running."""
