"""A switch between connecting and being known: its meters are set, and its rules read back."""

import logging

from hybridsdn.control import events, messages
from hybridsdn.control.messages import Message
from hybridsdn.rules.rule import Meter

log = logging.getLogger(__name__)

_PROBE_RATE = 2000
_REFUSED_RATE = 20


class JoiningSwitch:
    def __init__(self, event: events.SwitchConnected, packet_in_rate: int, now: float) -> None:
        self.since = now
        self.ports = {info.port: info for info in event.ports}
        self.metered = False
        self._rates = {Meter.PROBES: _PROBE_RATE, Meter.HOSTS: packet_in_rate, Meter.REFUSED: _REFUSED_RATE}

    def handle(self, event: events.FromSwitch) -> list[Message]:
        match event:
            case events.MeterSupport(usable=True):
                self.metered = True
                return [messages.SetMeters(event.dpid, self._rates), messages.ReadRules(event.dpid)]
            case events.MeterSupport() | events.Refused(request=messages.ReadMeterSupport()):
                return [messages.ReadRules(event.dpid)]
            case events.Refused(request=messages.SetMeters()):
                self.metered = False
            case events.Refused():
                log.error("switch %d refused to list its rules (%s)", event.dpid, event.reason)
            case events.PortChanged(removed=True):
                self.ports.pop(event.info.port, None)
            case events.PortChanged():
                self.ports[event.info.port] = event.info
        return []
