"""The controller with no I/O: events and the time go in, messages come out."""
