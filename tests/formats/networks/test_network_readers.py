"""One small network in every format: a to b at 10 Mbit/s, and b to c at 20."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridsdn.formats.topology import load_topology
from hybridsdn.model.errors import UserError

REPETITA = """NODES 3
label x y
a 0 0
b 1 0
c 2 -1

EDGES 4
label src dest weight bw delay
e0 0 1 1 10000 5
e1 1 0 1 10000 5
e2 1 2 1 20000 5
e3 2 1 1 20000 5
"""
GML = """Creator "someone"
graph [
  node [ id 0 label "a" Longitude 1.5 Latitude -2 ]
  node [ id 1 label "b" ]
  node [ id 7 label "c" ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000.0 ]
  edge [ source 1 target 7 LinkSpeedRaw 20000000.0 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" for="node" id="d0"/>
  <key attr.name="LinkSpeedRaw" for="edge" id="d1"><default>1e7</default></key>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">a</data></node><node id="1"><data key="d0">b</data></node><node id="c"/>
    <edge source="0" target="1"/>
    <edge source="1" target="c"><data key="d1">20000000.0</data></edge>
  </graph>
</graphml>
"""
SNDLIB = """?SNDlib native format; type: network; version: 1.0
# a comment
NODES (
  a ( 1.0 2.0 )
  b ( 2.0 2.0 )
  c
)
LINKS (
  L1 ( a b ) 10.00 0.00 0.00 0.00 ( )
  L2 ( b c ) 0.00 0.00 0.00 0.00 ( 5.00 1.00 20.00 3.00 )
)
DEMANDS (
  D1 ( a c ) 1 2.00 UNLIMITED
  D2 ( c b ) 1 0.50 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""
SNDLIB_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes><node id="a"><coordinates><x>1</x><y>2</y></coordinates></node><node id="b"/><node id="c"/></nodes>
  <links>
   <link id="L1"><source>a</source><target>b</target>
    <preInstalledModule><capacity>10.0</capacity><cost>0</cost></preInstalledModule></link>
   <link id="L2"><source>b</source><target>c</target>
    <additionalModules><addModule><capacity>20.0</capacity></addModule></additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>a</source><target>c</target><demandValue> 2.0 </demandValue></demand>
  <demand id="D2"><source>c</source><target>b</target><demandValue>0.5</demandValue></demand>
 </demands>
</network>
"""
LINKS = [{"source": "a", "target": "b", "capacity": 1e7}, {"source": "b", "target": "c", "capacity": "20 Mbit"}]
FILES = {
    "repetita": REPETITA,
    "gml": GML,
    "graphml": GRAPHML,
    "sndlib": SNDLIB,
    "sndlib-xml": SNDLIB_XML,
    "node-link": json.dumps({"directed": False, "nodes": [{"id": name} for name in "abc"], "edges": LINKS}),
    "yaml": "link_capacity: 10M\nswitches: [a, b, c]\nlinks: [[a, b], {between: [b, c], capacity: 20M}]",
    "abilene-named": "router\n#name\na A 1 2\nb B 1 3\nc C 1 4\nlink\na b 1e4 1\nb a 1e4 1\nb c 2e4 1\nc b 2e4 1",
    "abilene-numbered": "Node_num: 3\tEdge_num: 4\nLink_index\n0 0 1 1 1e4\n1 1 0 1 1e4\n2 1 2 1 2e4\n3 2 1 1 2e4",
}


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "net.txt").write_bytes(text.encode(encoding))
        return load_topology(tmp_path / "net.txt", **options)

    return load


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_every_format_is_told_by_content(load, kind, encoding, newline):
    network = load(FILES[kind].replace("\n", newline), encoding)
    assert [switch.name for switch in network.switches] == list("012" if kind == "abilene-numbered" else "abc")
    links = sorted((link.source, link.target, link.capacity, link.weight) for link in network.links)
    assert links == [(0, 1, 1e7, 1), (1, 0, 1e7, 1), (1, 2, 2e7, 1), (2, 1, 2e7, 1)]


def test_xml_is_read_in_the_encoding_that_it_declares(load):
    assert load(re.sub(r"\bc\b", "Köln", SNDLIB_XML), "latin-1").switches[2].name == "Köln"


def test_oddities_load_with_a_note_on_each(load):
    odd = """node [ id 8 label "a" ] node [ id 9 label "island" ]
        edge [ source 0 target 1 ] edge [ source 7 target 7 ] edge [ source 8 target 0 weight 0 ]\n]"""
    network = load(GML.rstrip()[:-1] + odd)
    assert [switch.name for switch in network.switches] == ["a", "b", "c", "a#2", "island"]
    assert {link.name: link.capacity for link in network.links}["a>b#2"] == 1.5e7
    assert all(link.weight > 0 for link in network.links)
    for note in (
        "1 repeated",
        "to itself",
        "2 parallel",
        "no capacity for 4",
        "no weight for 6",
        "weight 0",
        "2 parts",
    ):
        assert note in " ".join(network.notes)
    assert load(GML.rstrip()[:-1] + odd, link_capacity=5e6).links[2].capacity == 5e6


def test_our_yaml_notes_self_loops_and_parts(load):
    network = load("switches: [a, b]\nlinks: [[a, a]]")
    assert not network.links and "2 parts" in network.notes[0] and "to itself" in network.notes[1]


def test_topohub_names():
    assert len(load_topology("sndlib/polska").switches) == len(load_topology("topohub:sndlib/polska").switches) == 12
    with pytest.raises(UserError, match="no such network"):
        load_topology("topozoo/Atlantis")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REPETITA.replace("e3 2 1", "e3 2 9"), ":12: the link ends at '9', which is not a switch"),
        (REPETITA.replace("EDGES 4", "EDGES 5"), ":7: EDGES says 5 rows, and there are 4"),
        (REPETITA.replace("1 20000 5\ne3", "1 fast 5\ne3"), ":11: the capacity 'fast' is not a number"),
        (REPETITA.replace("e0 0 1 1", "e0 0 1 -1"), ":9: the weight '-1' is not a number of 0 or more"),
        (GML.replace("target 1", "target ]"), "not valid GML"),
        (GRAPHML[:-30], "not valid XML"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "entities"),
        (SNDLIB.replace("( a b )", "( a )"), ":9: this is not an entry of LINKS"),
        (SNDLIB[:170], "cut short"),
        ('{"nodes": [{"id": 1}],\n "links": [}', ":2: not valid JSON"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1}]}', "links[1]: expected an object with source and target"),
        ("Node_num: 999999\tEdge_num: 0", "limit of 2,000 switches"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 1 5", "give the network first"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(load, text, message):
    with pytest.raises(UserError, match=r"net\.txt.*" + re.escape(message)):
        load(text)


@pytest.mark.parametrize("kind", FILES)
@given(at=st.integers(0, 900), cut=st.integers(0, 12), put=st.text('0 1-.\n"[]()<>/ae', max_size=3))
def test_a_damaged_file_gives_a_network_or_a_message(tmp_path_factory, kind, at, cut, put):
    path, text = tmp_path_factory.getbasetemp() / "damaged", FILES[kind]
    path.write_text(text[: at % len(text)] + put + text[at % len(text) + cut :])
    try:
        assert all(link.capacity > 0 and link.weight > 0 for link in load_topology(path).links)
    except UserError as error:
        assert str(error).startswith(str(path))
