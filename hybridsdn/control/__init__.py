"""The controller with no I/O: events and the time go in, messages come out.

There are two clocks, and a parameter is named for the one that it takes. `now` is the time that the runtime gives.
Periods, counters and flow reports go by it. `uptime` counts only the seconds in which the controller was able to
work. Switches, links and hosts are timed by it, so that a controller that was paused or busy does not blame them.
"""
