"""The 'vlans' and 'hairpin' keys, as people write them."""

import pytest

from hybridsdn.formats.config import load_config
from hybridsdn.model.edge_ports import ALL_VLANS, PLAIN
from hybridsdn.model.errors import UserError
from hybridsdn.model.hosts import LOCAL, Port

ROUTED = "mode: routed\nsubnets: [{prefix: 10.1.0.0/24, switch: s1, ports: 1%s}]\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (path := tmp_path / "config.yaml").write_text(text)
        return load_config(path).edge_ports

    return load


def test_the_narrowest_entry_wins_and_ranges_read_as_on_a_switch(load):
    settings = load(
        "vlans:\n"
        "  - {switch: s1, trunk: '10, 20 - 22', native: 5}\n"
        "  - {switch: s1, ports: [2, LOCAL], access: 7}\n"
        "  - {switch: s2, ports: 1, trunk: [3, 4-5]}\n"
        "hairpin: [{switch: s2}]\n"
    )
    found = [settings.of(Port(*port)) for port in ((1, 1), (1, 2), (1, LOCAL), (2, 1), (2, 2))]
    assert found == [(5, {10, 20, 21, 22}), (7, set()), (7, set()), (None, {3, 4, 5}), PLAIN]
    assert (settings.is_hairpin(Port(2, 9)), settings.is_hairpin(Port(1, 9))) == (True, False)
    assert load("vlans: ALL").of(Port(9, 9)) == (0, ALL_VLANS)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("vlans: [10, 20]", "vlans: write 'vlans: all', or a list of entries"),
        ("vlans: [{access: 4095}]", "vlans[1].access: '4095' is not a VLAN id"),
        ("vlans: [{trunk: 30-20}]", "write it like 20-30"),
        ("vlans: [{trunk: []}]", "is not a VLAN id"),
        ("vlans: [{acess: 3}]", "access"),
        ("vlans: [{access: 3, trunk: 4}]", "'access' or 'trunk'"),
        ("vlans: [{switch: s1}]", "say which VLANs"),
        ("vlans: [{switch: core, access: 3}]", "no switch is named 'core'"),
        ("vlans: [{ports: 1, access: 3}, {ports: [1], access: 4}]", "vlans[2]: an earlier entry"),
        (ROUTED % "" + "vlans: [{access: 3}]", "give the subnet its 'vlan'"),
        (
            ROUTED % ", vlan: 3" + "policies: [{name: p, src: 10.1.0.0/24, dst: 10.2.0.0/24, via: s2}]",
            "which is in VLAN 3",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place(load, text, complaint):
    with pytest.raises(UserError, match=r"config.yaml:\d") as error:
        load(text)
    assert complaint in str(error.value)
