"""What must change for bridges to work with the controller, and making those changes."""

import contextlib
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any, NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.config.sections import is_loopback
from hybridsdn.measure.netlink import read_interfaces
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.ovs.database import OWNED, Bridge, Row, Transaction, commit, encode, is_owned, members, read_bridges
from hybridsdn.ovs.flow_tables import save_tables
from hybridsdn.ovs.record import UndoRecord, read_setting, settings_of, write_setting
from hybridsdn.ovs.sampling import sampling_rate
from hybridsdn.ovs.tools import ToolError, run_tool

MAX_SAVED_BYTES = 100_000
"""Of one bridge's compressed tables, which is some 10,000 rules. Linux gives one argument of a command 128 KiB."""

_ALL_VERSIONS = [f"OpenFlow1{minor}" for minor in range(6)]
_DEFAULT_PORTS = {"tcp": 6653, "ssl": 6653, "udp": 6343}
_RECONNECT_MILLISECONDS = 1000
_MAX_INTERFACE_NAME = 15


class Wanted(NamedTuple):
    config: Config
    address: str | None = None
    """Where the switches reach the controller's machine, if the configuration does not tell."""
    mirror: bool = False
    force: bool = False


@dataclass
class BridgeChange:
    """One bridge's part of an attach or an undo. It is only a plan until `apply` runs its two steps."""

    bridge: Bridge
    first: Transaction
    second: Transaction
    """Adds controllers. A bridge that has none between the steps is emptied of its last controller's rules."""
    lines: list[str] = field(default_factory=list)
    """What changes, in words."""
    mirror_interface: str | None = None

    @classmethod
    def none(cls, bridge: Bridge) -> "BridgeChange":
        return cls(bridge, Transaction(bridge), Transaction(bridge))


def apply(changes: Sequence[BridgeChange]) -> None:
    commit([change.first for change in changes])
    commit([change.second for change in changes])
    if mirrors := [change.mirror_interface for change in changes if change.mirror_interface]:
        run_tool("ip", "-batch", "-", stdin="".join(f"link set {name} arp off up\n" for name in mirrors))


def choose_bridges(bridges: Mapping[str, Bridge], names: Sequence[str]) -> list[Bridge]:
    if not bridges:
        raise UserError("Open vSwitch has no bridges; start the network first")
    for name in names:
        if name not in bridges:
            raise UserError(f"no bridge is named '{name}'; {suggest(name, bridges)}")
    return [bridges[name] for name in dict.fromkeys(names or bridges)]


def _endpoint(listening: str, given: str | None, port: int) -> str:
    host = given or {"0.0.0.0": "127.0.0.1", "::": "::1", "localhost": "127.0.0.1"}.get(listening, listening)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _with_port(target: str, scheme: str) -> str:
    """Open vSwitch lets a target leave out the usual port."""
    has_port = target.rpartition(":")[2].isdigit()
    return target if has_port or scheme not in _DEFAULT_PORTS else f"{target}:{_DEFAULT_PORTS[scheme]}"


def controller_target(config: Config, address: str | None = None) -> str:
    scheme = "ssl" if config.openflow.tls.key else "tcp"
    return f"{scheme}:{_endpoint(config.openflow.host, address, config.openflow.port)}"


def points_at(controller: Row, target: str) -> bool:
    own = controller["target"].replace(":localhost", ":127.0.0.1")
    return _with_port(own, own.partition(":")[0]) == target


def _default_route_devices() -> set[str]:
    devices = set()
    for family in ("-4", "-6"):
        with contextlib.suppress(ToolError, ValueError):
            routes = json.loads(run_tool("ip", family, "-json", "route", "show", "default"))
            devices |= {route.get("dev") for route in routes}
    return devices


def _mirror_name(bridge: str) -> str:
    name = f"{bridge}-mirror"
    plain = name.isascii() and name.replace("-", "").replace("_", "").isalnum()
    return name if plain and len(name) <= _MAX_INTERFACE_NAME else f"mirror-{zlib.crc32(bridge.encode()):08x}"


class _Machine(NamedTuple):
    interfaces: Mapping[str, LocalInterface]
    switch_interfaces: set[str]
    """Those that belong to a bridge which is, or is being, attached."""
    default_route_devices: set[str]


class _Planner:
    """Owns one bridge's change, undo record and objections while they are worked out. It changes nothing itself."""

    def __init__(self, bridge: Bridge, wanted: Wanted, machine: _Machine) -> None:
        self._bridge = bridge
        self._wanted = wanted
        self._machine = machine
        self._record = UndoRecord.of(bridge) or UndoRecord()
        self.change = BridgeChange.none(bridge)
        self.objections: list[str] = []
        """What the change would take from someone else."""

    def plan(self) -> None:
        self._settings()
        self._controller()
        if self._wanted.mirror:
            self._mirror()
        else:
            self._sflow()
        if self.change.lines:
            self._record.store(self.change.first)

    def _set(self, name: str, value: Any, line: str) -> None:
        earlier = self._record.settings.get(name, [read_setting(self._bridge, name)])[0]
        self._record.settings[name] = (earlier, value)
        write_setting(self.change.first, name, value)
        self.change.lines.append(line)

    def _settings(self) -> None:
        bridge = self._bridge
        protocols = read_setting(bridge, "protocols")
        # No list means every version. Writing one would drop a connection to us that already works.
        target = controller_target(self._wanted.config, self._wanted.address)
        connected = bridge.speaks_openflow13 and any(points_at(row, target) for row in bridge.controllers)
        if "OpenFlow13" not in protocols and not connected:
            # The other versions stay, so that ovs-ofctl and Mininet's dpctl work as before.
            self._set("protocols", sorted({*(protocols or _ALL_VERSIONS), "OpenFlow13"}), "enable OpenFlow 1.3")
        if read_setting(bridge, "fail_mode") != "secure":
            self._set("fail_mode", "secure", "set the secure fail mode")
        if read_setting(bridge, "other_config:disable-in-band") != "true":
            self._set("other_config:disable-in-band", "true", "turn off in-band rules")
        for column in ("stp_enable", "rstp_enable"):
            if read_setting(bridge, column):
                self._set(column, False, "turn off the spanning tree, which would block links")

    def _controller(self) -> None:
        bridge = self._bridge
        target = controller_target(self._wanted.config, self._wanted.address)
        others = [row for row in bridge.controllers if not points_at(row, target)]
        for row in others:
            self.change.first.change("remove", "controller", row["_uuid"])
            self.change.lines.append(f"remove the controller {row['target']}")
            if not is_owned(row):
                self._record.controllers.append(settings_of(row))
                self.objections.append(f"has the controller {row['target']}")
        if len(others) < len(bridge.controllers):
            return
        row = {"target": target, "max_backoff": _RECONNECT_MILLISECONDS, "external_ids": OWNED}
        self.change.second.change("add", "controller", self.change.second.create("Controller", row))
        self.change.lines.append(f"connect to the controller at {target}")
        if any(interface["name"] in self._machine.default_route_devices for interface in bridge.interfaces):
            self.objections.append("carries this machine's default route, which would then depend on the controller")
        if self._record.tables is None:
            self._save_tables()

    def _save_tables(self) -> None:
        saved = save_tables(self._bridge.name)
        packed = saved.packed()
        if len(packed) > MAX_SAVED_BYTES:
            self.objections.append(f"has {len(saved.flows)} rules, which are too many to keep for --undo")
            self.change.lines.append(f"empty the flow table; its {len(saved.flows)} rules are lost")
            return
        self._record.tables = packed
        if saved.flows:
            rules = "1 rule is" if len(saved.flows) == 1 else f"{len(saved.flows)} rules are"
            self.change.lines.append(f"empty the flow table; its {rules} kept for --undo")

    def _links(self) -> list[Row]:
        """The bridge's interfaces, without its own and those that mirrors send to."""
        bridge = self._bridge
        outputs = {uuid for mirror in bridge.mirrors for uuid in members(mirror["output_port"])}
        unused = {uuid for port in bridge.ports if port["_uuid"] in outputs for uuid in members(port["interfaces"])}
        return [row for row in bridge.interfaces if row["_uuid"] not in unused and row["name"] != bridge.name]

    def _sflow(self) -> None:
        config = self._wanted.config
        if not config.collectors.sflow_port:
            raise UserError("'collectors.sflow_port' is off, so nothing would read sFlow; set it, or use --mirror")
        target = _endpoint(config.collectors.host, self._wanted.address, config.collectors.sflow_port)
        sampling = sampling_rate(self._bridge, self._links(), self._machine.interfaces, config)
        if present := self._bridge.sflow:
            targets = [_with_port(each, "udp") for each in members(present["targets"])]
            if target in targets and (not is_owned(present) or present["sampling"] == sampling):
                return
            if not is_owned(present):
                self._record.sflow = settings_of(present)
                self.objections.append(f"sends sFlow to {', '.join(targets)}")
                self.change.lines.append(f"stop sending sFlow to {', '.join(targets)}")
        row = {"targets": target, "sampling": sampling, "polling": 1, "external_ids": OWNED}
        host = target.rpartition(":")[0].strip("[]")
        if is_loopback(host):
            row["agent"] = host
        self.change.first.change("set", f"sflow={self.change.first.create('sFlow', row)}")
        self.change.lines.append(f"send sFlow to {target}, sampling 1 packet in {sampling}")

    def _leads_to_a_switch(self, interface: Row) -> bool:
        local = self._machine.interfaces.get(interface["name"])
        peer = interface["options"].get("peer") or (local and local.peer)
        return peer in self._machine.switch_interfaces

    def _mirror(self) -> None:
        bridge, first = self._bridge, self.change.first
        edges = {row["_uuid"] for row in self._links() if not self._leads_to_a_switch(row)}
        sources = sorted(port["_uuid"] for port in bridge.ports if edges.intersection(members(port["interfaces"])))
        present = next(filter(is_owned, bridge.mirrors), None)
        if not sources and not present:
            return
        name = self.change.mirror_interface = _mirror_name(bridge.name)
        if present and sorted(members(present["select_src_port"])) == sources:
            return
        selection = f"select_src_port=[{','.join(sources)}]"
        if present:
            first.command("set", "Mirror", present["_uuid"], selection)
        else:
            if name in self._machine.interfaces:
                raise UserError(f"{bridge.name}: its mirror needs the name {name}, which another interface has")
            interface = first.create("Interface", {"name": name, "type": "internal"})
            port = first.create("Port", {"name": name, "external_ids": OWNED}, f"interfaces={interface}")
            mirror = first.create("Mirror", {"name": name, "external_ids": OWNED}, selection, f"output_port={port}")
            first.change("add", "ports", port)
            first.change("add", "mirrors", mirror)
        ports = "1 host port" if len(sources) == 1 else f"{len(sources)} host ports"
        self.change.lines.append(f"mirror {ports} to {name}")


def _check_wanted(wanted: Wanted) -> None:
    if wanted.address:
        try:
            ip_address(wanted.address)
        except ValueError:
            raise UserError(f"--address: {encode(wanted.address)} is not an IP address") from None
    if wanted.config.openflow.tls.key and not run_tool("ovs-vsctl", "--timeout=60", "get-ssl").strip():
        raise UserError("'openflow.tls' is set, and Open vSwitch has no key; give it one with: ovs-vsctl set-ssl")


def plan_attach(names: Sequence[str], wanted: Wanted) -> list[BridgeChange]:
    """For the named bridges, or all. If any would lose something of someone else's, none is changed unless forced."""
    bridges = read_bridges()
    chosen = choose_bridges(bridges, names)
    _check_wanted(wanted)
    target = controller_target(wanted.config, wanted.address)
    attached = [bridge for bridge in bridges.values() if any(points_at(row, target) for row in bridge.controllers)]
    try:
        interfaces = read_interfaces()
    except OSError:
        interfaces = {}
    switch_interfaces = {row["name"] for bridge in (*chosen, *attached) for row in bridge.interfaces}
    machine = _Machine(interfaces, switch_interfaces, _default_route_devices())
    planners = [_Planner(bridge, wanted, machine) for bridge in chosen]
    for planner in planners:
        planner.plan()
    objections = [f"{each.change.bridge.name} {text}" for each in planners for text in each.objections]
    if objections and not wanted.force:
        advice = "nothing was changed; name the bridges to attach, or use --force, which --undo can take back"
        raise UserError("\n".join([*objections, advice]))
    return [planner.change for planner in planners]
