"""A long list of rules is parsed in pieces, and what comes behind it does not wait."""

import struct

import pytest

from hybridsdn.openflow.channel import Channel
from hybridsdn.openflow.framework import PROTOCOL
from hybridsdn.openflow.lengths import ProtocolError
from hybridsdn.openflow.long_replies import LongReplies
from hybridsdn.openflow.ownership import FIRST_XID
from tests.model.switch import BARRIER_REPLY, MULTIPART_REPLY, message


def rules(xid, priorities, more, length=56):
    entries = (struct.pack("!H10xH34xHH4x", length, priority, 1, 4) for priority in priorities)
    return message(MULTIPART_REPLY, xid, struct.pack("!HH4x", 1, more) + b"".join(entries))


def read_all(data):
    held = LongReplies()
    channel = Channel(PROTOCOL, lambda _: None, held)
    list(channel.read(message(0, 0) + message(6, 0, bytes(24))))
    found = list(channel.read(data))
    while held:
        found += channel.read(b"")
    return found


def test_a_barrier_reply_passes_our_own_long_reply_which_arrives_whole_and_in_order():
    parts = rules(FIRST_XID, range(1000), True) + rules(FIRST_XID, range(1000, 1003), False)
    barrier, *pieces = read_all(parts + message(BARRIER_REPLY, 7))
    assert barrier.msg_type == BARRIER_REPLY and max(len(piece.body) for piece in pieces) < 100
    assert [rule.priority for piece in pieces for rule in piece.body] == list(range(1003))
    assert [piece.flags for piece in pieces] == [1] * (len(pieces) - 1) + [0]


def test_a_long_reply_is_read_to_its_end_before_any_of_it_is_parsed():
    channel = Channel(PROTOCOL, lambda _: None, LongReplies())
    list(channel.read(message(0, 0) + message(6, 0, bytes(24))))
    data, found = 10 * rules(FIRST_XID, range(1000), True) + message(BARRIER_REPLY, 7), []
    while data:
        received, data = data[: channel.wanted], data[channel.wanted :]
        found += channel.read(received)
    assert found[0].msg_type == BARRIER_REPLY


def test_nothing_passes_another_applications_reply():
    found = read_all(rules(5, range(1000), False) + message(BARRIER_REPLY, 7))
    assert [each.msg_type for each in found] == [MULTIPART_REPLY, BARRIER_REPLY]


@pytest.mark.parametrize("length", [0, 3, 60_000])
def test_a_wrong_length_in_a_held_reply_closes_the_connection(length):
    with pytest.raises(ProtocolError):
        read_all(rules(FIRST_XID, range(1000), False, length))
