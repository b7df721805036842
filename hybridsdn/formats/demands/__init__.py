"""Readers of traffic files. `formats.traffic` picks among them."""
