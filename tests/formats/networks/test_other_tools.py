"""Networks as other tools save them: a triangle of switches, with two hosts on the first and one on the second."""

import gzip
import json
import re

import networkx as nx
import pytest

from hybridsdn.formats.topology import load_topology
from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.errors import UserError

CONTAINERLAB = """name: ring
topology:
  defaults: {kind: linux}
  kinds:
    linux: {image: "alpine:3"}
  nodes:
    s1: {kind: nokia_srlinux}
    s2: {image: "quay.io/frrouting/frr:9.1.0"}
    s3:
    h1:
    h2: &same {exec: ["ip link set eth1 up"]}
    h3: {<<: *same}
    grafana: {image: grafana/grafana}
  links:
    - endpoints: ["s1:e1-1", "s2:eth1"]
    - endpoints: [s3:eth1, s2:eth2]
    - type: veth
      endpoints: [{node: s1, interface: e1-2}, {node: s3, interface: eth2}]
    - endpoints: ["h1:eth1", "s1:e1-3"]
    - endpoints: ["s1:e1-4", "h2:eth1"]
    - endpoints: ["h3:eth1", "s2:eth3"]
    - endpoints: ["s1:e1-5", "host:s1-e1-5"]
    - {type: macvlan, endpoint: {node: s2, interface: eth4}, host-interface: enp0s3}
"""
CABLES = [("s1", "s2"), ("s3", "s2"), ("s1", "s3"), ("h1", "s1"), ("s1", "h2"), ("h3", "s2")]
MINIEDIT = json.dumps(
    {
        "application": {"ipBase": "10.0.0.0/8"},
        "controllers": [{"opts": {"hostname": "c0"}, "x": "1.0", "y": "1.0"}],
        "hosts": [{"number": n, "opts": {"hostname": f"h{n}"}, "x": "1.0", "y": "9.0"} for n in "312"],
        "links": [{"src": one, "dest": other, "opts": {"bw": 1000}} for one, other in CABLES],
        "switches": [{"number": n, "opts": {"hostname": f"s{n}"}, "x": f"{n}.0", "y": "5.0"} for n in "231"],
        "version": "2",
    },
    indent="\t",
)
YATES = "\n".join(
    [
        "strict digraph topology {",
        *(f's{n}[type=switch,id={n},mac="20:00:00:00:00:0{n}"];\nh{n} [ip="10.0.0.{n}",\n\ttype=host];' for n in "123"),
        *(
            f'{one} -> {other} [src_port=1, dst_port=2, cost=1, capacity="1Gbps"];'
            for cable in CABLES
            for one, other in (cable, cable[::-1])
        ),
        "}",
    ]
)
DRAWN = """/* by hand */ graph "ring" { rankdir=LR; edge [label="1G"] // all alike
  s1 -- s2:p1 -- "s3" -- s1
  subgraph cluster_hosts { node [type=host]; h1; h2; h3 }
  s1 -- {h1 h2}; h3 -- s2 }"""
FILES = {"containerlab": CONTAINERLAB, "miniedit": MINIEDIT, "yates": YATES, "drawn": DRAWN}
FILES["arrows"] = DRAWN.replace("--", "->").replace('graph "', 'digraph "')


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "net").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_topology(tmp_path / "net")

    return load


@pytest.mark.parametrize("kind", FILES)
def test_hosts_are_told_from_switches(load, kind):
    network = load(FILES[kind])
    found = [(switch.name, switch.dpid, switch.hosts, switch.host_names) for switch in network.switches]
    assert found == [("s1", 1, 2, ("h1", "h2")), ("s2", 2, 1, ("h3",)), ("s3", 3, 0, ())]
    links = sorted((link.source, link.target, link.capacity, link.weight) for link in network.links)
    assert links == [(one, other, 1e9, 1) for one in range(3) for other in range(3) if one != other]


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_is_cut_or_damaged_gives_a_network_or_a_message(load, kind):
    text = FILES[kind]
    for at in range(1, len(text), len(text) // 12):
        for damaged in (text[:at], text[:at] + text[at + 7 :]):
            try:
                assert load(damaged).switches
            except UserError as error:
                assert "net" in str(error)


def test_a_matrix_between_hosts_goes_to_their_switches(load, tmp_path):
    network = load(YATES)
    (tmp_path / "tm").write_text("0 0 7 0 0 0 0 0 0")
    (tmp_path / "hosts").write_text("h3\nh1\nh2\n")
    assert load_traffic(tmp_path / "tm", network).names == ["s1>s2"]
    assert load_traffic(tmp_path / "tm", network, order=tmp_path / "hosts").names == ["s2>s1"]


@pytest.mark.parametrize(
    "text",
    [
        "NODES (\n A\n B\n)\nLINKS (\n L0 ( A B ) 100 0 0 0 ( )\n L1 ( B A ) 50 0 0 0 ( )\n)",
        "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 bw 100 ] edge [ source 1 target 0 bw 50 ] ]",
        "from;to;capacity (Mbit/s);circuit\nA;B;100;X1\nB;A;50;X1",
        '{"nodes": [{"id": 0}, {"id": 1}], "links": [{"source": 0, "target": 1, "capacity_mbps": 100},'
        ' {"source": 1, "target": 0, "capacity_mbps": 50}]}',
    ],
)
def test_a_list_of_both_directions_is_one_cable(load, text):
    network = load(gzip.compress(text.encode()))
    assert [(link.source, link.capacity) for link in network.links] == [(0, 1e8), (1, 5e7)]
    assert "listed in both directions" in " ".join(network.notes)


def test_an_attribute_that_may_be_the_capacity_is_named(load):
    network = load("graph { a -- b [thickness=40] }")
    assert "not read as capacities: 'thickness'" in " ".join(network.notes)


def test_gml_links_have_the_positions_that_networkx_gives(load):
    edges = "".join(f"edge [ source {one} target {other} ] " for one, other in ["32", "10", "02", "01", "31"])
    text = f"graph [ multigraph 1 {''.join(f'node [ id {n} ] ' for n in '0312')}{edges}]"
    expected = [f"{one}>{other}" for one, other in nx.parse_gml(text, label=None).edges()]
    assert [link.name.partition("#")[0] for link in load(text).links[::2]] == expected


def test_shared_risk_groups(load):
    ours = load("switches: [{name: a, srlg: site}, b]\nlinks: [[a, b], {between: [a, b], srlg: [duct, card]}]")
    assert [link.srlgs for link in ours.links] == [(), (), ("duct", "card"), ("duct", "card")]
    assert ours.switches[0].srlgs == ("site",)
    assert load('graph { a -- b [srlg="duct, card"] }').links[1].srlgs == ("duct", "card")


MANY = range(2001)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("switches:\n" + "".join(f"- s{n}\n" for n in MANY), "limit of 2,000 switches"),
        ("graph [\n" + "".join(f"node\n[ id {n} ]\n" for n in MANY) + "]", "limit of 2,000 switches"),
        ("<graphml><graph>" + "".join(f'<node id="{n}"/>' for n in MANY), "limit of 2,000 switches"),
        (json.dumps({"nodes": [{"id": n} for n in MANY]}), "limit of 2,000 switches"),
        ("graph { " + " -- ".join(f"s{n}" for n in MANY) + "}", "limit of 2,000 switches"),
        ("graph " + "{" * 999, "less nesting"),
        ("graph { a -- b [capacity=", "cut short"),
        ("hostname r1\n\tinterface eth0\n", "unknown format; the network formats are"),
        ("dps:\n  sw1:\n    dp_id: 1", "unknown format"),
        ("name: lab\nnodes: [r1, r2]\nlinks: [r1-r2]", "unknown format"),
        ("<html></html>", "unknown format"),
        ("from mininet.topo import Topo", "a Mininet script, which is not run"),
        ("source\ttarget\tdemand\na\tb\t5", "give the network first"),
        ("swiches: [a]", "did you mean 'switches'"),
        ("topology:\n  nodes:\n{{- range $n := seq 1 3 }}", ":3: this is a template"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(load, text, message):
    with pytest.raises(UserError, match=r"(?s)net.*" + re.escape(message)):
        load(text)
