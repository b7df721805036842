"""Each port's share of the controller, so that a host that floods it cannot starve the others."""

import logging
from dataclasses import dataclass

from hybridsdn.model.hosts import Port

log = logging.getLogger(__name__)

QUIET_SECONDS = 30.0
MAX_NOISY_PER_SWITCH = 8
FLOOD_COPIES = 20_000
"""Packet-outs a second, in all, for frames that go to every edge port. One port may cause a quarter of them.

ARP, neighbour discovery and DHCP have as many again.
"""
ICMP_RATE = 200
"""A routed network's errors and echo replies a second."""

_NEARLY = 0.8


@dataclass(slots=True)
class _Bucket:
    """A token bucket."""

    tokens: float
    at: float

    def take(self, amount: float, rate: float, uptime: float) -> bool:
        """It holds a second's worth."""
        self.tokens = min(self.tokens + (uptime - self.at) * rate, rate)
        self.at = uptime
        enough = self.tokens >= amount
        self.tokens -= amount * enough
        return enough


class PacketInLimiter:
    """Owns the token buckets of the ports and of the whole controller, and the list of ports that flood it."""

    def __init__(self, packet_in_rate: int) -> None:
        self._rate = packet_in_rate
        self._buckets: dict[tuple[Port | None, str], _Bucket] = {}
        self.noisy: dict[Port, float] = {}
        """The ports that are metered apart, and when each was last over half of its switch's rate."""

    def _take(self, port: Port | None, what: str, amount: float, rate: float, uptime: float) -> bool:
        if (bucket := self._buckets.get((port, what))) is None:
            bucket = self._buckets[port, what] = _Bucket(rate, uptime)
        return bucket.take(amount, rate, uptime)

    def admits(self, port: Port, kind: str, apart: bool, uptime: float) -> bool:
        """Whether a frame is within its port's rate for frames of its kind, so that one kind cannot starve another.

        A frame that is metered `apart` already does not make its port noisy.
        """
        if not apart and not self._take(port, "noise", 1, self._rate / 2, uptime):
            if port in self.noisy:
                self.noisy[port] = uptime
            elif sum(other.dpid == port.dpid for other in self.noisy) < MAX_NOISY_PER_SWITCH:
                log.warning("%s floods the controller; its frames are now limited apart from other ports'", port)
                self.noisy[port] = uptime
        return self._take(port, kind, 1, self._rate, uptime)

    def fills_meter(self, port: Port, apart: bool, uptime: float) -> bool:
        """Whether frames come about as fast as the port's meter lets them, which then drops others unseen."""
        meter = "noisy meter" if apart or port in self.noisy else "hosts meter"
        return not self._take(Port(port.dpid, 0), meter, 1, _NEARLY * self._rate, uptime)

    def may_flood(self, port: Port, finds_neighbours: bool, copies: int, uptime: float) -> bool:
        what = "requests" if finds_neighbours else "copies"
        return self._take(port, what, copies, FLOOD_COPIES / 4, uptime) and self._take(
            None, what, copies, FLOOD_COPIES, uptime
        )

    def may_send_icmp(self, uptime: float) -> bool:
        return self._take(None, "icmp", 1, ICMP_RATE, uptime)

    def expire(self, uptime: float) -> None:
        self._buckets = {key: bucket for key, bucket in self._buckets.items() if uptime - bucket.at < 1}
        self.noisy = {port: last for port, last in self.noisy.items() if uptime - last < QUIET_SECONDS}
