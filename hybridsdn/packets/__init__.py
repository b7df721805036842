"""Parses and builds the frames that the controller handles, LLDP among them."""
