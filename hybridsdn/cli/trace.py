"""hybridsdn trace"""

import json
import re
from ipaddress import ip_address
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.output import console, show_figures
from hybridsdn.cli.remote import asking
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import SCTP, TCP, UDP, FlowKey
from hybridsdn.model.units import format_rate

if TYPE_CHECKING:
    from hybridsdn.web.client import Client

_PROTOCOLS = {"tcp": TCP, "udp": UDP, "sctp": SCTP, "icmp": 1, "icmpv6": 58}
_End = Annotated[str, typer.Argument(help="An IP address, perhaps with :PORT, or a host's MAC address.")]


def _end(text: str, vlan: int | None, client: "Client") -> tuple[str, int | None]:
    if re.fullmatch(r"([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}", text):
        mac = text.lower().replace("-", ":")
        hosts = [host for host in client.get("hosts") if host["mac"] == mac and vlan in (None, host.get("vlan"))]
        addresses = [address for host in hosts for address in host["addresses"]]
        if not addresses:
            raise UserError(f"no address is known for the host {text}")
        return min(addresses, key=lambda address: ":" in address), None
    found = re.fullmatch(r"(?:\[(.*)\]|([^:]*))(?::(\d{1,5}))?", text)
    address, port = (found[1] or found[2], int(found[3]) if found[3] else None) if found else (text, None)
    try:
        if port is None or port <= 0xFFFF:
            return str(ip_address(address)), port
    except ValueError:
        pass
    raise UserError(f"'{text}' is not an address; write it like 10.0.0.1, 10.0.0.1:5201 or [fd00::1]:443")


def _packet(src: str, dst: str, protocol: str | None, vlan: int | None, client: "Client") -> dict[str, Any]:
    """A port that is left out is that of the largest flow that has the rest."""
    (src, src_port), (dst, dst_port) = _end(src, vlan, client), _end(dst, vlan, client)
    number = _PROTOCOLS.get(protocol.lower(), int(protocol) if protocol.isdecimal() else -1) if protocol else None
    if number is not None and not 0 <= number <= 255:
        raise UserError(f"--protocol: '{protocol}' is not known; choose from {', '.join(_PROTOCOLS)}, or a number")
    given = {"src": src, "dst": dst, "protocol": number, "src_port": src_port, "dst_port": dst_port}
    given = {name: value for name, value in given.items() if value is not None}
    is_pair = len(given) == 2
    given |= {"vlan": vlan} if vlan else {}
    if is_pair:
        return given
    flows = (each["flow"] for each in client.get("flows", limit=10_000))
    return next((flow for flow in flows if given.items() <= flow.items()), {"protocol": TCP} | given)


def _show(found: Any) -> None:
    flow = found["flow"]
    figures = {"Packet": str(FlowKey(**found["packet"]))}
    figures |= {"Flow": f"{flow['name']} at {format_rate(flow['rate'])}"} if flow["rate"] else {}
    figures |= {"Policy": flow["policy"]} if flow["policy"] else {}
    figures["Default path"] = " > ".join(flow["default_path"])
    if flow["rules_at"]:
        figures["Path"] = f"{' > '.join(flow['path'])}, with rules at {', '.join(flow['rules_at'])}"
    figures["Moved" if flow["moved"] else "Not moved"] = flow["why"]
    show_figures({name: printable(value) for name, value in figures.items()})
    console.print()
    for line in (*found["hops"], found["outcome"]):
        console.print(printable(line), soft_wrap=True)


def trace(
    src: _End,
    dst: _End,
    protocol: Annotated[str | None, typer.Option(help="tcp, udp, icmp or a number.")] = None,
    vlan: Annotated[int | None, typer.Option(min=1, max=4094, help="Needed if several VLANs have both.")] = None,
    config: ConfigFile = None,
    controller: ControllerUrl = None,
    as_json: Json = False,
) -> None:
    """Follow a packet through the switches' tables, and say why its flow was or was not moved."""
    from hybridsdn.verification.one_packet import follow_packet

    with asking(config, controller, timeout=120) as client:
        found = client.get("trace", **_packet(src, dst, protocol, vlan, client))
        found |= vars(follow_packet(found, lambda name: client.get("tables", switch=name), client.get("topology")))
    if as_json:
        print(json.dumps(found))
    else:
        _show(found)
    if not found["arrives"]:
        raise typer.Exit(1)
