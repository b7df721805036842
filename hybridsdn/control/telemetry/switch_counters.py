"""One switch's counters, and how often it refreshes them."""

import logging

from hybridsdn.control.events import PortCounters, ProbeCounter
from hybridsdn.measure.counters import LONGEST_REFRESH, CounterRates, RefreshInterval
from hybridsdn.rules.rule import Rule

log = logging.getLogger(__name__)

# LLDP probes alone change a counter every second or two, so only a longer interval is sure to be the switch's own.
_WORTH_SAYING = 3.0


class SwitchCounters:
    """Owns the rates of one switch's ports and reroute rules. Ports and rules each have their own refresh interval.

    That of rules is learned before any flow is rerouted, from the rule that LLDP probes keep busy.
    """

    def __init__(self) -> None:
        ports = RefreshInterval()
        rules = RefreshInterval()
        self.sent: CounterRates[int] = CounterRates(ports)
        self.received: CounterRates[int] = CounterRates(ports)
        self.rerouted: CounterRates[Rule] = CounterRates(rules)
        self._probes: CounterRates[None] = CounterRates(rules)
        self._first_read: float | None = None
        self._said: set[str] = set()

    @property
    def is_learning(self) -> bool:
        gave_up = self._first_read is not None and self.sent.read_at - self._first_read > 3 * LONGEST_REFRESH
        return not self._probes.refresh.is_confirmed and not gave_up

    @property
    def port_lag(self) -> float:
        seconds = self.sent.refresh.seconds or 0.0
        return seconds if self.sent.is_slow and seconds >= _WORTH_SAYING else 0.0

    def _say_if_slow(self, dpid: int, what: str, slow: bool, refresh: RefreshInterval) -> None:
        if slow and refresh.is_confirmed and (refresh.seconds or 0) >= _WORTH_SAYING and what not in self._said:
            self._said.add(what)
            log.warning(
                "the %s counters of switch %d change only every %.0f s, so its rates are averages over that time",
                what,
                dpid,
                refresh.seconds,
            )

    def read_ports(self, event: PortCounters, now: float, period: float) -> None:
        if self._first_read is None:
            self._first_read = now
        self.sent.read(event.sent, now, period)
        self.received.read(event.received, now, period)
        self._say_if_slow(event.dpid, "port", self.sent.is_slow, self.sent.refresh)

    def read_probes(self, event: ProbeCounter, now: float, period: float) -> None:
        self._probes.read({None: event.bytes}, now, period)
        self._say_if_slow(event.dpid, "rule", self._probes.is_slow, self._probes.refresh)
