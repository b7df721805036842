"""One packet through the tables that switches really hold. A switch is read only if the packet meets it."""

from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address

from hybridsdn.model.flows import SCTP, TCP, UDP
from hybridsdn.model.hosts import Port
from hybridsdn.packets.ethertypes import IPV4, IPV6
from hybridsdn.verification.packets import Packets, mac_number
from hybridsdn.verification.tracer import Json, Switch, Tracer


@dataclass(frozen=True)
class Journey:
    hops: list[str]
    outcome: str
    arrives: bool


def _packets(trace: Json) -> Packets:
    packet = trace["packet"]
    src = ip_address(packet["src"])
    dst = ip_address(packet["dst"])
    fields = {"eth_src": mac_number(trace["src_mac"]), "eth_dst": mac_number(trace["dst_mac"])}
    fields |= {"eth_type": IPV4 if src.version == 4 else IPV6, "ip_proto": packet["protocol"], "icmpv6_type": 128}
    fields |= {f"ipv{src.version}_src": int(src), f"ipv{src.version}_dst": int(dst)}
    if name := {TCP: "tcp", UDP: "udp", SCTP: "sctp"}.get(packet["protocol"]):
        fields |= {f"{name}_src": packet["src_port"], f"{name}_dst": packet["dst_port"]}
    return Packets({name: (value, -1) for name, value in fields.items()})


def _beside_ospf(trace: Json, read: Callable[[str], Json], topology: Json) -> Journey:
    """OpenFlow does not show the routers' tables, so their part is taken from OSPF's database."""
    hops = []
    described = {switch["name"]: switch for switch in topology["switches"]}
    for step in trace["steps"]:
        if (switch := described[step["switch"]])["state"] != "connected":
            hops.append(f"{step['switch']}: {switch['state']}, by OSPF's route")
        else:
            tracer = Tracer(read(step["switch"]))
            hops += map(
                tracer.describe,
                tracer.first_rules(Port(int(switch["dpid"], 16), step["in_port"] or 0), _packets(trace)),
            )
    return Journey(hops, f"delivered by {trace['steps'][-1]['switch']}, if OSPF routes as its database says", True)


def follow_packet(trace: Json, read: Callable[[str], Json], topology: Json) -> Journey:
    """`trace` and `topology` are the API's, and `read` gives its tables for one switch."""
    first = trace["steps"][0]
    last = trace["steps"][-1]
    if any(switch["state"] == "legacy" for switch in topology["switches"]) or first["in_port"] is None:
        return _beside_ospf(trace, read, topology)
    tracer = Tracer(read(first["switch"]))
    tried = {first["switch"]}
    dpids = {switch.name: dpid for dpid, switch in tracer.switches.items()}
    while True:
        # Only a rule on a field that the packet leaves open parts it, and the last part is the one that misses it.
        *_, fate = tracer.trace(Port(dpids[first["switch"]], first["in_port"]), _packets(trace), trace.get("src_tag"))
        if not (unread := {tracer.switches[end.port.dpid].name for end in fate.ends if end.what == "unknown"} - tried):
            break
        for name in unread:
            tracer.switches[dpids[name]] = Switch(next(each for each in read(name)["switches"] if each["name"] == name))
        tried |= unread
    tags = (trace["dst_tag"],) if trace.get("dst_tag") else ()
    arrives = all(
        end.what == "delivered" and end.port.dpid == dpids[last["switch"]] and end.tags == tags for end in fate.ends
    )
    outcome = "; ".join(
        dict.fromkeys(f"{end.what} at {tracer.switches[end.port.dpid].name}: {end.why}" for end in fate.ends)
    )
    return Journey(list(dict.fromkeys(map(tracer.describe, fate.hops))), outcome, arrives)
