"""Default routes and candidate paths."""
