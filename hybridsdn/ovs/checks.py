"""Settings of local bridges that break a network in ways that the controller cannot see."""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from hybridsdn.config.sections import is_loopback
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.ovs.database import Bridge, members
from hybridsdn.ovs.record import read_setting
from hybridsdn.ovs.tools import ToolError, run_tool

_LISTED = 8
# What the kernel charges a socket for a full frame, and the packets of a short queue.
_QUEUED_PACKET_BYTES, _SHORT_QUEUE = 2304, 20


class Fault(NamedTuple):
    check: str
    detail: str


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
    return ", ".join(listed[:_LISTED]) + more


def _has_in_band_rules(bridge: Bridge) -> bool:
    """Open vSwitch adds them for each IPv4 controller beyond loopback, unless the bridge or the controller says no."""
    if read_setting(bridge, "other_config:disable-in-band") == "true":
        return False
    for row in bridge.controllers:
        address = re.match(r"(?:tcp|ssl):([^:\[]+)", row["target"])
        if address and not is_loopback(address[1]) and row["connection_mode"] != "out-of-band":
            return True
    return False


def setting_faults(bridges: Collection[Bridge]) -> Iterator[Fault]:
    """Those that `attach` corrects."""
    fix = "run 'hybridsdn attach'"
    if names := [bridge.name for bridge in bridges if not bridge.speaks_openflow13]:
        yield Fault("OpenFlow version", f"{_some(names)}: 'protocols' lacks OpenFlow13; {fix}")
    if names := [bridge.name for bridge in bridges if bridge.row["fail_mode"] != "secure"]:
        risk = "in standalone mode, a network with a loop storms whenever the controller is away"
        yield Fault("Fail mode", f"{_some(names)}: {risk}; {fix}, or set fail_mode=secure")
    if names := [bridge.name for bridge in bridges if _has_in_band_rules(bridge)]:
        risk = "hidden in-band rules flood the controller's ARP around any loop"
        yield Fault("In-band rules", f"{_some(names)}: {risk}; {fix}, or set other_config:disable-in-band=true")
    if names := [bridge.name for bridge in bridges if bridge.row["stp_enable"] or bridge.row["rstp_enable"]]:
        yield Fault("Spanning tree", f"{_some(names)}: it blocks links that the controller would use; {fix}")


def datapath_id_faults(bridges: Collection[Bridge]) -> Iterator[Fault]:
    holders = defaultdict(list)
    for bridge in bridges:
        for dpid in members(bridge.row["datapath_id"]):
            holders[dpid].append(bridge.name)
    for dpid, names in holders.items():
        if len(names) > 1:
            fix = "give each its own, with dpid= in Mininet or with other_config:datapath-id"
            yield Fault("Datapath ids", f"{_some(names)} have the same datapath id, {dpid}; {fix}")


def _namespaces() -> dict[int, str]:
    """The file of each network namespace that a link of this one leads to, by the id that `ip link` shows."""
    found = {}
    listing = run_tool("lsns", "--type=net", "--json", "--list", "--output=NETNSID,PID")
    for entry in json.loads(listing or "{}").get("namespaces", []):
        if str(entry["netnsid"]).isdigit() and entry["pid"]:
            found[int(entry["netnsid"])] = f"/proc/{entry['pid']}/ns/net"
    for entry in json.loads(run_tool("ip", "-json", "netns", "list") or "[]"):
        if "id" in entry:
            found[entry["id"]] = f"/run/netns/{entry['name']}"
    return found


def offload_faults(bridges: Collection[Bridge]) -> Iterator[Fault]:
    """The userspace datapath forwards a host's packets with their checksums unfinished. Looking needs root."""
    ports = {row["name"] for bridge in bridges if bridge.in_userspace for row in bridge.interfaces}
    if not ports:
        return
    # Listing the links gives their peers' namespaces an id.
    links = json.loads(run_tool("ip", "-json", "link", "show", "type", "veth"))
    namespaces = _namespaces()
    offloading = []
    for link in links:
        if link.get("ifname") in ports and (namespace := namespaces.get(link.get("link_netnsid"))):
            # A host may end while it is looked at.
            with contextlib.suppress(ToolError, KeyError):
                inside = json.loads(run_tool("nsenter", f"--net={namespace}", "ip", "-json", "link"))
                name = {each["ifindex"]: each["ifname"] for each in inside}[link["link_index"]]
                if "tx-checksumming: on" in run_tool("nsenter", f"--net={namespace}", "ethtool", "-k", name):
                    offloading.append(f"{name} (behind {link['ifname']})")
    if offloading:
        risk = "with checksum offload on the userspace datapath, ping works and TCP hangs"
        yield Fault("Checksum offload", f"{_some(offloading)}: {risk}; on each host run 'ethtool -K INTERFACE tx off'")


def send_buffer_faults(
    bridges: Collection[Bridge], interfaces: Mapping[str, LocalInterface], buffer_bytes: int
) -> Iterator[Fault]:
    """The userspace datapath sends on all ports through one socket, and every queued packet counts against it."""
    ports = (interfaces.get(row["name"]) for bridge in bridges if bridge.in_userspace for row in bridge.interfaces)
    shaped, room = sum(bool(port and port.shaped_rate) for port in ports), buffer_bytes // _QUEUED_PACKET_BYTES
    if room < _SHORT_QUEUE * shaped:
        risk = f"the queues of {shaped} shaped ports share room for about {room} packets, so idle links lose some too"
        fix = f"set net.core.wmem_default={_SHORT_QUEUE * shaped * _QUEUED_PACKET_BYTES} and restart ovs-vswitchd"
        yield Fault("Send buffer", f"on the userspace datapath {risk}; {fix}")
