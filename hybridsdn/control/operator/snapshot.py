"""What the switches hold, with the network around them, for `hybridsdn verify` and `hybridsdn trace`."""

from typing import Any

from hybridsdn.control.controller import Controller
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.routing.edge import ProgrammedHost


def _host(view: NetworkView, programmed: ProgrammedHost, addresses: set[str]) -> dict[str, Any]:
    host = programmed.host
    fabric = view.fabric
    routed = fabric.mode.is_gateway
    return {
        "mac": host.mac,
        "port": host.port,
        "addresses": sorted(addresses),
        "senders": None if programmed.senders is None or routed else sorted(programmed.senders),
        "by_destination": not fabric.tagged and not host.vlan,
        "vlan": host.vlan,
        "tag": fabric.edge.settings.of(host.port).tag_for(host.vlan),
        "hairpin": fabric.edge.settings.is_hairpin(host.port),
        "enters_by_port": not routed and not fabric.vlans.usual_entrance(host).is_usual,
        "sender_ports": sorted({(way.dpid, way.in_port) for way in programmed.entrances if way.in_port}),
    }


def _hosts(controller: Controller) -> list[dict[str, Any]]:
    view = controller.view
    addresses = {key: set(view.hosts.addresses(key)) for key in view.hosts.programmed}
    for key, reroute in controller.reroutes.active.items():
        if not key.prefixes:
            addresses.get(reroute.sender.key, set()).add(key.src)
            addresses.get(reroute.receiver.key, set()).add(key.dst)
    return [_host(view, programmed, addresses[key]) for key, programmed in view.hosts.programmed.items()]


def tables(controller: Controller, with_hosts: bool = True) -> dict[str, Any] | None:
    """The last inspection; None while it is under way."""
    view = controller.view
    inspection = controller.inspection
    if not inspection.done:
        return None
    switches = [
        {
            "name": controller.config.switch_name(dpid),
            "dpid": dpid,
            "ports_up": [number for number, state in view.ports.switches[dpid].items() if state.info.up],
            "tables": inspection.tables.get(dpid),
        }
        for dpid in view.switches.swids
    ]
    return {
        "mode": controller.config.mode,
        "steady": inspection.steady and controller.ready and not view.hosts.changed,
        "switches": switches,
        "cables": sorted(view.ports.working),
        "devices": [policy.device for policy in view.fabric.policies if policy.device],
        "hosts": _hosts(controller) if with_hosts else [],
    }
