import contextlib

from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import lldp, packet

from hybridsdn.model.hosts import Port
from hybridsdn.packets import builder, frames
from hybridsdn.packets.lldp import make_probe, read_probe
from tests.model.host import ModelHost, build

A, B = ModelHost(1), ModelHost(2)
SAMPLES = [A.to(B), A.to(B, v6=True), A.who_has(B.ip), A.solicit(B.ip6), A.dhcp(5, B, "10.0.0.9")]


@given(st.sampled_from(SAMPLES), st.integers(0, 300), st.binary(max_size=4), st.integers(0, 400))
def test_a_damaged_frame_is_read_or_called_malformed(sample, at, damage, length):
    data = (sample[:at] + damage + sample[at + len(damage) :])[:length]
    with contextlib.suppress(frames.MalformedFrameError):
        assert frames.parse(data).src == data[6:12].hex(":")


def test_the_solicitation_has_the_checksum_that_os_ken_computes():
    made = builder.are_you_there(B.mac, B.ip6)
    layers = packet.Packet(made).protocols
    layers[-1].csum = 0
    assert build(*layers) == made


def test_a_probe_is_valid_lldp_and_every_bit_of_it_counts():
    port = Port(2**64 - 1, 65_000)
    probe = make_probe(b"secret", port, 100.0)
    assert packet.Packet(probe).get_protocol(lldp.lldp).tlvs[0].chassis_id == b"dpid:ffffffffffffffff"
    assert read_probe(b"secret", probe, 101.0) == port
    for at in range(len(probe)):
        assert read_probe(b"secret", probe[:at] + bytes([probe[at] ^ 1]) + probe[at + 1 :], 101.0) is None
