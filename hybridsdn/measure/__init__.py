"""Packets and counters in, flow reports and rates out."""
