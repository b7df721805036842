"""When a new fabric is built, and when newly found links may enter it."""

import math
from collections.abc import Hashable

from hybridsdn.control.topology.ports import Cable, Ports

# Building the fabric of a large network is costly. Past this many ports, builds are spaced by these seconds a port.
_FEW_PORTS = 200
_SPACING = 1e-4
_SPACING_AFTER_LOSS = 1e-5
# New links wait for the rest of discovery, but no longer than this, and this for each port.
_PATIENCE = 2.0
_PATIENCE_A_PORT = 2e-3


class FabricSchedule:
    """Owns the timers of fabric builds, and the set of links that have been let in.

    A lost link leaves at the next build. New links enter together once discovery has finished, so that a network that
    is starting gets its routes once and not once for each link. `inputs` is any value that changes when a part of the
    topology does.
    """

    def __init__(self, ports: Ports, inputs: Hashable) -> None:
        self._ports = ports
        self._inputs = inputs
        self._losses = ports.losses
        self._built_at = -math.inf
        self._links_wait_since: float | None = None
        self.cables: set[Cable] = set()

    def is_current(self, inputs: Hashable) -> bool:
        return inputs == self._inputs and self._links_wait_since is None

    def is_out_of_patience(self, uptime: float) -> bool:
        """Whether new links have waited so long for discovery that they should enter without it."""
        since = self._links_wait_since
        return since is not None and uptime - since >= _PATIENCE + _PATIENCE_A_PORT * self._ports.count

    def is_due(self, inputs: Hashable, uptime: float, may_add_links: bool, awaits_switch: bool) -> bool:
        """While a switch that has just lost its connection may return, only a lost link is worth a new fabric."""
        loss = self._ports.losses != self._losses
        changed = inputs != self._inputs or (self._links_wait_since is not None and may_add_links)
        spacing = (self._ports.count - _FEW_PORTS) * (_SPACING_AFTER_LOSS if loss else _SPACING)
        return changed and uptime - self._built_at >= spacing and (loss or not awaits_switch)

    def begin_build(self, inputs: Hashable, usable: set[Cable], uptime: float, may_add_links: bool) -> None:
        self.cables = usable if may_add_links else usable & self.cables
        if self.cables == usable:
            self._links_wait_since = None
        elif self._links_wait_since is None:
            self._links_wait_since = uptime
        self._inputs = inputs
        self._losses = self._ports.losses
        self._built_at = uptime
