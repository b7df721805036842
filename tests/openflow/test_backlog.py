from types import SimpleNamespace

from hybridsdn.openflow.backlog import MAX_BYTES, MAX_PACKET_INS_PER_PORT, Backlog

PROBE = bytes(12) + b"\x88\xcc" + bytes(80)


def packet_in(port, data):
    return SimpleNamespace(msg_type=10, msg_len=len(data) + 42, match={"in_port": port}, data=data)


def test_one_port_cannot_take_the_room_of_the_others():
    backlog, frame = Backlog(), packet_in(1, bytes(60))
    assert sum(backlog.admit(frame, crowded=False) for _ in range(1000)) == MAX_PACKET_INS_PER_PORT
    assert backlog.admit(packet_in(2, bytes(60)), crowded=False)
    backlog.take(frame)
    assert backlog.admit(frame, crowded=False)


def test_packet_ins_from_any_number_of_ports_are_bounded_and_leave_room_for_probes():
    backlog = Backlog()
    admitted = sum(backlog.admit(packet_in(port, bytes(60_000)), crowded=False) for port in range(1000))
    assert 0.9 * MAX_BYTES < 60_000 * admitted <= MAX_BYTES
    assert backlog.admit(packet_in(1, PROBE), crowded=True) and not backlog.is_full
