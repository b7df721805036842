"""Whether each switch's packet-ins come, and come as the frames that it received.

A joining switch is sent a test frame to put through its own tables, which should send it straight back.
"""

import logging
from dataclasses import dataclass, replace

from hybridsdn.control import events
from hybridsdn.control.messages import PacketOut
from hybridsdn.control.topology.discovery import Discovery
from hybridsdn.control.topology.ports import PortRole
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.hosts import Port
from hybridsdn.packets.lldp import make_probe
from hybridsdn.rules.rule import CONTROLLER, TABLE

log = logging.getLogger(__name__)

QUIET_SECONDS = 8.0
"""How long a switch may be without links before that is a problem."""

_TEST_FRAME = make_probe(b"", Port(0, 0), 0.0)
_DOT1Q = b"\x81\x00"
_LLDP = b"\x88\xcc"
_MOST_NAMES = 4


def self_test(dpid: int) -> PacketOut:
    return PacketOut(dpid, (TABLE,), _TEST_FRAME)


@dataclass
class _Switch:
    since: float
    """The uptime at which it joined, or before that, connected."""
    took_test: bool = False
    is_heard: bool = False
    has_sent_untagged: bool = False
    added_tag: int | None = None
    """The VLAN id that it puts on frames which came without one."""
    other_tag: tuple[int, int] | None = None
    """An edge port whose packet-ins had another id, and that id."""


class PacketInChecks:
    """Owns what each connected switch's packet-ins have shown of it.

    Some switches put their native VLAN's tag on every packet-in. That shows on frames which the controller itself sent
    untagged, and the tag is then taken off before anything else sees a frame.
    """

    def __init__(self, view: NetworkView, discovery: Discovery) -> None:
        self._view = view
        self._discovery = discovery
        self._switches: dict[int, _Switch] = {}

    def connected(self, dpid: int, uptime: float) -> None:
        self._switches[dpid] = _Switch(uptime)

    def joined(self, dpid: int, took_test: bool, uptime: float) -> None:
        """`took_test` is false if the switch refused the test frame."""
        self._switches[dpid].since = uptime
        self._switches[dpid].took_test = took_test

    def forget(self, dpid: int) -> None:
        self._switches.pop(dpid, None)

    def takes_tests(self, dpid: int) -> bool:
        return self._switches[dpid].took_test

    def _learn_tag(self, dpid: int, tag: int) -> None:
        if self._switches[dpid].added_tag is None:
            log.warning("switch %d tags its packet-ins with VLAN %d; such frames count as untagged", dpid, tag)
            self._switches[dpid].added_tag = tag

    def take(self, event: events.PacketIn, uptime: float) -> events.PacketIn | None:
        """Returns the packet-in as it should have been, unless it has been dealt with."""
        switch = self._switches[event.dpid]
        switch.is_heard = True
        data = event.data
        if data[12:14] != _DOT1Q:
            if event.port == CONTROLLER:
                return None if data == _TEST_FRAME else event
            switch.has_sent_untagged = True
            switch.added_tag = switch.other_tag = None
            return event
        if switch.has_sent_untagged:
            return event
        tag = int.from_bytes(data[14:16], "big") & 0xFFF
        inner = data[:12] + data[16:]
        port = Port(event.dpid, event.port)
        is_test = event.port == CONTROLLER and inner == _TEST_FRAME
        if is_test or (inner[12:14] == _LLDP and self._discovery.receive_probe(port, inner, uptime)):
            self._learn_tag(event.dpid, tag)
            return None
        if tag == switch.added_tag:
            return replace(event, data=inner)
        if switch.added_tag is not None and self._view.ports.role(port) is PortRole.EDGE:
            switch.other_tag = switch.other_tag or (event.port, tag)
        return event

    def _names(self, dpids: list[int]) -> str:
        more = f" and {len(dpids) - _MOST_NAMES} more" if len(dpids) > _MOST_NAMES else ""
        return ", ".join(map(self._view.config.switch_name, sorted(dpids)[:_MOST_NAMES])) + more

    def _tag_problems(self) -> list[str]:
        return [
            f"{self._names([dpid])} tags its packet-ins, so its hosts on port {switch.other_tag[0]} may or may not be "
            f"in VLAN {switch.other_tag[1]}; have it send frames as they came in (on Aruba, 'packet-in vlan-tagging "
            "input-form')"
            for dpid, switch in self._switches.items()
            if switch.other_tag
        ]

    def _isolation_problems(self, uptime: float) -> list[str]:
        view = self._view
        settled = {
            dpid: switch
            for dpid, switch in self._switches.items()
            if dpid in view.fabric.swids
            and uptime - switch.since > QUIET_SECONDS
            and (view.fabric.edge_ports[dpid] or view.fabric.fabric_ports[dpid])
        }
        deaf = [dpid for dpid, switch in settled.items() if switch.took_test and not switch.is_heard]
        found = []
        if deaf:
            found.append(
                f"{self._names(deaf)}: no packet-in has come, so no link or host can be found there; let the switch "
                "send LLDP and unmatched frames to the controller, and check that table 0 leads to our tables"
            )
        if view.config.topology == "declared" or len(view.fabric.swids) < 2:
            return found
        linked = {port.dpid for cable in view.ports.known_cables() for port in cable}
        # A switch with hosts may be a network of its own, but hardly every one is.
        alone = [
            dpid
            for dpid in settled.keys() - linked - set(deaf)
            if not linked or not any(view.hosts.has_hosts(Port(dpid, n)) for n in view.fabric.edge_ports[dpid])
        ]
        if alone:
            found.append(
                f"{self._names(alone)}: no link is found, as no LLDP probe gets through; turn off the switches' own "
                "LLDP and spanning tree on those ports, or list any links with 'topology: declared'"
            )
        return found

    def problems(self, uptime: float) -> list[str]:
        if not self._view.fabric.mode.owns_default_routes:
            return []
        return self._tag_problems() + self._isolation_problems(uptime)
