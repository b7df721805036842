import re

import pytest

from hybridsdn.formats.topology import load_topology
from hybridsdn.model.errors import UserError


@pytest.mark.parametrize(
    ("name", "switches", "links", "hosts"),
    [
        ("fat-tree:4", 20, 64, 16),
        ("FatTree:8", 80, 512, 128),
        ("hyperx:9x9", 81, 1296, 81),
        ("hyperx:9X9x20", 81, 1296, 1620),
        ("leaf-spine:4x2", 6, 16, 8),
        ("Abilene", 12, 30, 12),
        ("six-switch", 6, 16, 4),
    ],
)
def test_named_networks(name, switches, links, hosts):
    network = load_topology(name)
    assert (len(network.switches), len(network.links)) == (switches, links)
    assert sum(switch.hosts for switch in network.switches) == hosts


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("abilen", "did you mean 'abilene'?"),
        ("fat-tree:3", "k must be even"),
        ("fat-tree:9998", "too large"),
        ("hyperx:9", "write it like hyperx:9x9"),
        ("leaf-spine:0x2", "write it like leaf-spine:4x2"),
        ("missing.yaml", "no such file or network"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_topology(name)


def test_a_file_with_parallel_links_and_implied_ids(tmp_path):
    path = tmp_path / "pair.yaml"
    path.write_text("switches: [left, s1]\nlinks:\n- [left, s1]\n- {between: [S1, left], capacity: 5Mbit, weight: 2}")
    network = load_topology(str(path))
    assert [switch.dpid for switch in network.switches] == [2, 1]
    assert [(link.name, link.capacity, link.weight) for link in network.links] == [
        ("left>s1", 1e9, 1),
        ("s1>left", 1e9, 1),
        ("s1>left#2", 5e6, 2),
        ("left>s1#2", 5e6, 2),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "switches: [left, right]\nlinks:\n- [left, rihgt]",
            ":3: links[1].between: no switch is named 'rihgt'; did you",
        ),
        ("switches:\n- a\n- a", ":3: switches[2].name: two switches have the name 'a'"),
        ("switches:\n- {name: a, host: 1}", ":2: switches[1].host: unknown key; did you mean 'hosts'?"),
        ("version: 2\nswitches: [a]", ":1: version: '2' is not known"),
        ("", ":1: switches: this key is missing"),
    ],
)
def test_bad_files(tmp_path, text, message):
    path = tmp_path / "bad.yaml"
    path.write_text(text)
    with pytest.raises(UserError, match=re.escape(message)):
        load_topology(str(path))
