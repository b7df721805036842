"""The elephants' share in the counters of links whose switches refresh them slowly."""

from collections import deque

from hybridsdn.control.telemetry.measurements import Telemetry
from hybridsdn.model.arrays import Floats
from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric

# A rate is an average over one refresh interval, and stands for the next. The rest allows for the times of readings.
_LAGS = 2.5


class LaggingLoads:
    """Owns the elephants' recent load on each link that a switch with slow counters sends on.

    Such a counter may still hold a flow that has moved away or ended. Taken for other traffic, that would drive more
    flows off the link. So the elephants count with the most that they have lately had there.
    """

    def __init__(self, telemetry: Telemetry) -> None:
        self._telemetry = telemetry
        self._recent: dict[Port, deque[tuple[float, float]]] = {}
        """Each load with its time."""

    def explained(self, fabric: Fabric, present: Floats, now: float) -> Floats:
        """How much of each link's counter may be theirs, given their `present` load. Call it each period."""
        lags = {dpid: lag for dpid in fabric.swids if (lag := self._telemetry.port_counter_lag(dpid))}
        slow = {port: link for link, (port, _) in enumerate(fabric.ends) if port.dpid in lags} if lags else {}
        self._recent = {port: self._recent.get(port) or deque() for port in slow}
        found = present.copy()
        for port, link in slow.items():
            recent = self._recent[port]
            recent.append((now, present[link]))
            while now - recent[0][0] > _LAGS * lags[port.dpid]:
                recent.popleft()
            found[link] = max(load for _, load in recent)
        return found
