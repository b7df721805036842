"""Switches coming and going: the handshake, liveness, and taking over an earlier controller's rules."""
