"""OpenFlow 1.3 traffic engineering: default routes for most flows, a few rules for the elephants."""

__version__ = "0.1.0"
