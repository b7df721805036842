"""Readers of configuration and network files."""
