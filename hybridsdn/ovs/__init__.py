"""The Open vSwitch on this machine: preparing its bridges, putting them back, and checking them."""
