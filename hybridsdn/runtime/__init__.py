"""The running controller: the thread that owns the core, the launcher, the election and child processes."""
