"""Which flows leave their default route: the period, the solver's problem, reroutes and pins."""
