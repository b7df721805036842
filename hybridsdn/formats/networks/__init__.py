"""Readers of network files. `formats.topology` picks among them."""
