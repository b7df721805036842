"""A model of switches and hosts that runs the real controller core in virtual time."""
