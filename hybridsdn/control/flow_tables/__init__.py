"""Desired rules against installed ones: sending flow-mods, the audit, and OpenFlow errors."""
