"""hybridsdn topology"""

import json
from typing import Any

from hybridsdn.cli.inputs import read_network
from hybridsdn.cli.options import Json, LinkCapacity, Topology
from hybridsdn.cli.output import console, plain_table
from hybridsdn.journal import printable
from hybridsdn.model.network import Link, Network, Switch
from hybridsdn.model.units import format_rate
from hybridsdn.planning.outages import Cabling


def _fields(entry: Switch | Link) -> dict[str, Any]:
    """Without the lists that are empty, which most networks' are."""
    return {name: value for name, value in vars(entry).items() if value != ()}


def _as_json(network: Network) -> str:
    names = [switch.name for switch in network.switches]
    links = [_fields(link) | {"source": names[link.source], "target": names[link.target]} for link in network.links]
    return json.dumps(
        {
            "name": network.name,
            "switches": [_fields(switch) for switch in network.switches],
            "links": links,
            "notes": network.notes,
        }
    )


def _show(network: Network) -> None:
    hosts = sum(switch.hosts for switch in network.switches)
    console.print(
        f"{printable(network.name)}: {len(network.switches)} switches, "
        f"{len(network.links)} directed links, {hosts} hosts\n"
    )
    numbers = Cabling(network).number
    table = plain_table("Switch", "Datapath id", "Hosts", "Link to", "Capacity", "Weight")
    for switch, outgoing in zip(network.switches, network.outgoing, strict=True):
        heading = [printable(switch.name), str(switch.dpid), str(switch.hosts)]
        for position in outgoing:
            link = network.links[position]
            cable = f" #{numbers[position]}" if position in numbers else ""
            table.add_row(
                *heading,
                printable(network.switches[link.target].name) + cable,
                format_rate(link.capacity),
                f"{link.weight:g}",
            )
            heading = ["", "", ""]
        if not outgoing:
            table.add_row(*heading)
    console.print(table)


def topology(topology: Topology, link_capacity: LinkCapacity = None, as_json: Json = False) -> None:
    """Show a network's switches and links."""
    network = read_network(topology, link_capacity)
    if as_json:
        print(_as_json(network))
    else:
        _show(network)
