"""Export datagrams from a capture, or from a file that holds one."""

from collections.abc import Iterator
from pathlib import Path

from hybridsdn.measure.capture_file import is_capture, read_capture
from hybridsdn.measure.export.decoder import is_export
from hybridsdn.measure.export.records import Sender
from hybridsdn.measure.headers import PROTOCOL, flow_key, parse
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import UDP

_MAX_DATAGRAM = 0xFFFF
_UDP_HEADER = 8


def read_datagrams(path: Path) -> Iterator[tuple[str, tuple[bytes, Sender]]]:
    """Each with its place in the file. A capture's other packets are passed over."""
    if path.is_file():
        try:
            with path.open("rb") as stream:
                data = stream.read(_MAX_DATAGRAM + 1)
        except OSError as error:
            raise UserError(f"{path}: cannot be read: {error.strerror}") from None
        if not is_capture(data):
            if len(data) > _MAX_DATAGRAM:
                raise UserError(f"{path}: not a pcap or pcapng file, and too large for one datagram")
            yield str(path), (data, Sender("0.0.0.0", 0))
            return
    passed = 0
    for frames, _ in read_capture(path):
        packets = parse(frames)
        for row in (packets.keys[:, PROTOCOL] == UDP).nonzero()[0]:
            frame, key = packets.frame[row], flow_key(packets.keys[row].tobytes())
            segment = frames.buffer[packets.payload[row] : frames.start[frame] + frames.captured[frame]].tobytes()
            data = segment[_UDP_HEADER : int.from_bytes(segment[4:6], "big")]
            if key.dst_port and is_export(data):
                yield f"{path}: packet {passed + frame + 1}", (data, Sender(key.src, key.src_port))
        passed += len(frames.start)
