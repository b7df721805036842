"""Mininet networks on a private Open vSwitch."""
