"""The .mn files that Mininet's MiniEdit saves."""

from typing import Any

from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source, natural_order, quoted
from hybridsdn.model.declared import implied_dpid
from hybridsdn.model.network import Network

_MEGABIT = 1e6


def is_miniedit(data: Any) -> bool:
    return "switches" in data and "nodes" not in data


def _entries(source: Source, data: Any, key: str) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """The place, the entry and the options of each thing in a list."""
    listed = data.get(key, [])
    if not isinstance(listed, list):
        raise source.error(None, f"expected a list under '{key}'")
    for number, entry in enumerate(listed, 1):
        if not isinstance(entry, dict) or not isinstance(entry.get("opts", {}), dict):
            raise source.error(f"{key}[{number}]", "expected an object, with an object as its 'opts'")
    return [(f"{key}[{number}]", entry, entry.get("opts", {})) for number, entry in enumerate(listed, 1)]


def _name(entry: dict[str, Any], options: dict[str, Any], letter: str) -> str:
    return str(options.get("hostname") or f"{letter}{entry.get('number', '')}")


def from_json(source: Source, builder: NetworkBuilder, data: Any) -> Network:
    switches = sorted(_entries(source, data, "switches"), key=lambda it: natural_order(str(it[1].get("number"))))
    for place, entry, options in switches:
        name = _name(entry, options, "s")
        try:
            dpid = int(options["dpid"].replace(":", ""), 16) % 2**64 if options.get("dpid") else None
        except (ValueError, AttributeError):
            raise source.error(place, f"the dpid '{options['dpid']}' is not hexadecimal") from None
        # The canvas counts downward.
        y = -source.number(place, "coordinate", entry["y"], True) if "y" in entry else None
        builder.switch(place, name, None, entry.get("x"), y, dpid or implied_dpid(f"s{entry.get('number', name[1:])}"))
    if legacy := [_name(entry, it, "s") for _, entry, it in switches if str(it.get("switchType")).startswith("legacy")]:
        builder.notes.append(f"legacy switches and routers are taken as OpenFlow switches: {quoted(legacy)}")
    hosts = [(place, _name(entry, options, "h")) for place, entry, options in _entries(source, data, "hosts")]
    for place, name in sorted(hosts, key=lambda host: natural_order(host[1])):
        builder.host(place, name)
    for place, entry, options in _entries(source, data, "links"):
        builder.link(place, (entry.get("src"), entry.get("dest")), options.get("bw"), unit=_MEGABIT, both_ways=True)
    return builder.finish(cables=True)
