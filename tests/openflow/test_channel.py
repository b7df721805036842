"""No message from a switch makes the framework's parser loop, and a refusal says why."""

import contextlib
import random
import signal
import struct
import sys
import tracemalloc

import pytest

from hybridsdn.openflow.channel import MAX_PORTS, UNREADABLE, Channel
from hybridsdn.openflow.framework import PROTOCOL
from hybridsdn.openflow.lengths import ProtocolError
from hybridsdn.runtime.launcher import has_ryu
from tests.model.switch import message
from tests.openflow.samples import (
    PADDED_HELLO,
    SOUND,
    apply,
    damage,
    features,
    flow,
    hello,
    multipart,
    nicira,
    port,
    tlv,
    zeroed,
)
from tests.outside import run

HANDSHAKE = hello() + features(1)


class Endless(BaseException):
    """The framework catches Exception."""


@contextlib.contextmanager
def must_end():
    def stop(*_):
        raise Endless

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, 2)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def read(data, start=HANDSHAKE):
    channel = Channel(PROTOCOL, [].append)
    with must_end():
        list(channel.read(start))
        parsed = list(channel.read(data))
        for each in parsed:
            if type(each).__name__ == "OFPTableFeaturesStatsReply":
                # These are parsed only when another application looks at them.
                with contextlib.suppress(Exception):
                    each.body = [table.properties for table in each.body]
    return parsed


def survive_damage(seed, count):
    """Returns how many messages were refused."""
    rng = random.Random(seed)
    refused = 0
    for data in [*SOUND.values(), PADDED_HELLO]:
        for broken in zeroed(data) + [damage(rng, data) for _ in range(count)]:
            try:
                read(broken, b"" if data is PADDED_HELLO else HANDSHAKE)
            except ProtocolError:
                refused += 1
    return refused


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_message_is_parsed_however_it_is_cut(name):
    channel = Channel(PROTOCOL, None)
    data = HANDSHAKE + SOUND[name]
    *_, parsed = (each for at in range(0, len(data), 5) for each in channel.read(data[at : at + 5]))
    assert bytes(parsed.buf) == SOUND[name]


def test_damage_to_any_type_of_message_is_refused_or_parsed_to_its_end():
    assert survive_damage(seed=0, count=100) > 1000


@pytest.mark.skipif(not has_ryu(), reason="Ryu needs Python 3.10 or 3.11")
def test_the_same_on_ryu():
    code = f"import ryu.base.app_manager, {__name__} as t; print(t.PROTOCOL.ofproto.__name__, t.survive_damage(1, 40))"
    name, refused = run("-c", code, command=[sys.executable], check=True).stdout.split()
    assert name.startswith("ryu.") and int(refused) > 400


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (multipart(1, bytes(56)), "damaged multipart reply: a flow entry has the impossible length 0"),
        (multipart(1, flow(b"\0\1\0\0" + bytes(4))), "an instruction has the impossible length 0"),
        (multipart(1, flow(apply(tlv(0, bytes(20))))), "an action has the impossible length 24"),
        (multipart(1, flow(apply(nicira(35, bytes(14) + b"\0\x19\0\0" + bytes(12))))), "an action has the impossible"),
        (multipart(1, flow(apply(nicira(37, bytes(6) + b"\0\3" + bytes(6))))), "a property has the impossible"),
        (multipart(7, b"\0\x18" + bytes(22)), "a bucket has the impossible length 0"),
        (message(10, 0, bytes(16) + tlv(1, b"") + bytes(20)), "does not name the port"),
        (b"\4\2\0\4" + bytes(4), "a message with the impossible length 4"),
        (b"\5" + multipart(1, bytes(56))[1:], "version 0x5 after it had agreed"),
        (message(14, 0, bytes(56)), "type 14, which no switch sends"),
        (features(2), "changed its datapath id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_says_what_is_wrong(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        read(data)


def test_a_reply_that_the_framework_cannot_parse_becomes_an_error_so_that_no_part_of_it_counts():
    (error,) = read(multipart(1, flow(apply(tlv(99, bytes(4)))), xid=9, more=True))
    assert (error.msg_type, error.xid, error.data) == (1, 9, UNREADABLE)


def test_a_vendors_long_reply_takes_little_memory():
    tracemalloc.start()
    (reply,) = read(multipart(0xFFFF, bytes(65_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(reply.body.data) == 64_992 and peak < 2**20


def test_a_switch_cannot_describe_ports_without_end():
    parts = (b"".join(map(port, range(at, at + 1000))) for at in range(1, MAX_PORTS + 1000, 1000))
    with pytest.raises(ProtocolError, match=f"more than {MAX_PORTS} ports"):
        read(b"".join(multipart(13, part, more=True) for part in parts))


@pytest.mark.parametrize("data", [PADDED_HELLO, hello(4), hello(6), hello(6, 1, 4, 6), hello(9)])
def test_any_hello_that_allows_openflow_13_agrees_on_it(data):
    assert [each.version for each in read(data, start=b"")] == [4]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (hello(6, 1, 5, 6), "speaks only OpenFlow 1.0, 1.4, 1.5; turn on OpenFlow 1.3"),
        (b"\x16\3\1\2\0\1\0\1", "speaks TLS"),
        (b"GET / HTTP/1.1\r\n", "does not speak OpenFlow"),
        (hello(5) + message(1, 0, bytes(4) + b"\xff"), "refuses OpenFlow 1.3"),
    ],
)
def test_what_speaks_anything_else_is_refused_at_once(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        read(data, start=b"")


def test_a_switch_of_an_older_version_is_asked_for_its_id_and_then_refused():
    sent = []
    channel = Channel(PROTOCOL, sent.append)
    with pytest.raises(ProtocolError, match=r"speaks only OpenFlow 1\.0"):
        list(channel.read(hello(1) + b"\1" + features(0xAB)[1:]))
    assert [data[:2] for data in sent] == [b"\1\5", b"\1\1"] and channel.dpid == 0xAB
    assert struct.unpack_from("!HH", sent[1], 8) == (0, 0)
