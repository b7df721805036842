"""Compiles a fabric's default routes and hosts' rules, as jobs that can be done a few at a time."""
