"""What the switches hold, with the network around them, for `hybridsdn verify` and `hybridsdn trace`."""

from typing import Any

from hybridsdn.control.controller import Controller


def _hosts(controller: Controller) -> list[dict[str, Any]]:
    view = controller.view
    addresses = {mac: set(view.hosts.addresses(mac)) for mac in view.hosts.programmed}
    for key, reroute in controller.reroutes.active.items():
        if not key.prefixes:
            addresses.get(reroute.sender.mac, set()).add(key.src)
            addresses.get(reroute.receiver.mac, set()).add(key.dst)
    return [
        {
            "mac": mac,
            "port": host.port,
            "addresses": sorted(addresses[mac]),
            "senders": None if senders is None or view.fabric.mode.is_gateway else sorted(senders),
            "by_destination": not view.fabric.tagged,
        }
        for mac, (host, senders, _) in view.hosts.programmed.items()
    ]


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
