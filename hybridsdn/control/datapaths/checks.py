"""What is watched for on every connected switch, beside its rules."""

from hybridsdn.control import events
from hybridsdn.control.datapaths.flooding_checks import FailModeCheck, InBandCheck
from hybridsdn.control.datapaths.handshake import Handshake
from hybridsdn.control.datapaths.packet_in_checks import PacketInChecks
from hybridsdn.control.datapaths.port_reader import PortReader
from hybridsdn.control.messages import Message
from hybridsdn.control.topology.manager import TopologyManager


class SwitchChecks:
    """Tells each check of switches coming and going, and hands it its events. Each check owns its own state."""

    def __init__(self, topology: TopologyManager) -> None:
        self.packet_ins = PacketInChecks(topology, topology.discovery)
        self.fail_mode = FailModeCheck(topology)
        self._in_band = InBandCheck(topology)
        self._ports = PortReader(topology.ports, topology.discovery)

    def joined(self, dpid: int, switch: Handshake, now: float, uptime: float) -> list[Message]:
        self.packet_ins.joined(dpid, switch.took_test, uptime)
        self._ports.joined(dpid, uptime)
        return self.fail_mode.joined(dpid, switch.had_our_rules, now)

    def forget(self, dpid: int) -> None:
        for check in (self.packet_ins, self.fail_mode, self._in_band, self._ports):
            check.forget(dpid)

    def packet_in(self, event: events.PacketIn, uptime: float) -> events.PacketIn | None:
        """Returns it as the rest of the core should see it, unless it was a check's own."""
        repaired = self.packet_ins.take(event, uptime)
        return None if repaired is None or self._in_band.take(repaired) else repaired

    def ports_read(self, event: events.PortsRead, uptime: float) -> None:
        self._ports.take(event, uptime)
        if event.in_band_mac and self.packet_ins.takes_tests(event.dpid):
            self._in_band.watch(event.dpid, event.in_band_mac, uptime)

    def advance(self, uptime: float) -> list[Message]:
        return self._ports.advance(uptime) + self._in_band.advance(uptime)

    def problems(self, uptime: float) -> list[str]:
        return self.packet_ins.problems(uptime) + self._in_band.problems() + self.fail_mode.problems(uptime)
