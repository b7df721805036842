"""containerlab's topology files. They do not say which nodes are hosts, so that is told from kinds and links."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import yaml

from hybridsdn.formats.document import compose
from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source, plural, quoted
from hybridsdn.model.network import Network

_GENERAL_KINDS = ("linux", "generic_vm", "ext-container", "k8s-kind", "host", "")
_FORWARDS = re.compile(r"frr|bird|quagga|ovs|openvswitch|vyos|sonic|cumulus|bmv2|stratum|router|switch|leaf|spine")
_SERVES = re.compile(r"client|host|server|srv|multitool|iperf|netshoot|^(h|pc)-?\d")
_OUTSIDE = ("host", "mgmt-net", "macvlan")


def _mapping(value: Any) -> Mapping[Any, Any]:
    return value if isinstance(value, dict) else {}


def _text(value: Any) -> str:
    return str(value) if isinstance(value, str | int | float) else ""


def _load(source: Source) -> Mapping[Any, Any]:
    if template := re.search(r"(?m)^[^#\n]*\{\{-? *(range|if|end)\b", source.text[: 2**20]):
        raise source.error(source.line_at(template.start()), "this is a template; give the file that it expands to")
    try:
        node = compose(source.path, source.text)
        return _mapping(node and yaml.SafeLoader("").construct_document(node))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise source.error(None, f"not valid YAML: {' '.join(str(error).split())[:200]}") from None


def _setting(topology: Mapping[Any, Any], node: Any, key: str) -> str:
    """A node's own, or else its group's, its kind's or the default one."""
    group = _mapping(_mapping(topology.get("groups")).get(_text(_mapping(node).get("group"))))
    kind = {} if key == "kind" else _mapping(_mapping(topology.get("kinds")).get(_setting(topology, node, "kind")))
    levels = (_mapping(node), group, kind, _mapping(topology.get("defaults")))
    return next((_text(level[key]).lower() for level in levels if level.get(key)), "")


def _cables(source: Source, builder: NetworkBuilder, links: Any, nodes: Mapping[str, Any]) -> dict[str, list[str]]:
    """The two nodes of each link, by its place."""
    if not isinstance(links, list):
        raise source.error(None, "expected a list under 'links'")
    found = {}
    for number, link in enumerate(map(_mapping, links), 1):
        ends = link.get("endpoints")
        if "endpoint" in link:
            continue
        if not isinstance(ends, list) or len(ends) != 2:
            raise source.error(f"links[{number}]", 'expected two endpoints, like ["r1:eth1", "r2:eth1"]')
        names = [_text(end.get("node")) if isinstance(end, dict) else _text(end).partition(":")[0] for end in ends]
        if not any(name in _OUTSIDE and name not in nodes for name in names):
            found[f"links[{number}]"] = names
    if outside := len(links) - len(found):
        builder.notes.append(f"{plural(outside, 'link')} to the outside of the lab: left out")
    return found


def _hosts(topology: Mapping[Any, Any], nodes: Mapping[str, Any], cables: Mapping[str, list[str]]) -> set[str]:
    """The general-purpose nodes that are no routers, and that have one link or are named as servers."""
    neighbours = defaultdict(list)
    for one, other in cables.values():
        neighbours[one].append(other)
        neighbours[other].append(one)
    found = set()
    for name, node in nodes.items():
        about = f"{name.lower()} {_setting(topology, node, 'image').rpartition('/')[2]}"
        if _setting(topology, node, "kind") not in _GENERAL_KINDS:
            continue
        named_as_host = _SERVES.search(name.lower()) or _SERVES.search(_setting(topology, node, "group"))
        if named_as_host or (len(neighbours[name]) <= 1 and not _FORWARDS.search(about)):
            found.add(name)
    return found if len(found) < len(nodes) else set()


def read_containerlab(source: Source, builder: NetworkBuilder) -> Network:
    file = _load(source)
    topology = _mapping(file.get("topology"))
    nodes = {_text(name): node for name, node in _mapping(topology.get("nodes")).items()}
    if not nodes:
        raise source.error(None, "unknown format, or a containerlab file with no nodes under 'topology'")
    cables = _cables(source, builder, topology.get("links") or [], nodes)
    hosts = _hosts(topology, nodes, cables)
    for name in nodes:
        (builder.host if name in hosts else builder.switch)(f"node {name}", name)
    if hosts:
        builder.notes.append(f"taken as hosts, and the other nodes as switches: {quoted(sorted(hosts), 6)}")
    for place, (one, other) in cables.items():
        builder.link(place, (one, other), both_ways=True)
    return builder.finish(_text(file.get("name")), cables=True)
