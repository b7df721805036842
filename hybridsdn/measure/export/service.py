"""The collectors' own process, so that decoding never delays OpenFlow."""

import contextlib
import os
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Sequence

from hybridsdn.config.schema import Config
from hybridsdn.measure import clock
from hybridsdn.measure.export.collector import Collector
from hybridsdn.measure.export.records import Sender
from hybridsdn.model.clock import end_of_period
from hybridsdn.process import Channel

_BUFFER_BYTES = 2**23
_BATCH = 256
# Large batches are cheap, so datagrams are left to gather for this long.
_NAP = 0.01
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")
_NICENESS = 2


def listen(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        listener.bind((host, port))
    except OSError:
        listener.close()
        raise
    with contextlib.suppress(OSError):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return listener


def _drain(listener: socket.socket) -> list[tuple[bytes, Sender]]:
    datagrams: list[tuple[bytes, Sender]] = []
    with contextlib.suppress(OSError):
        while len(datagrams) < _BATCH:
            data, (address, port, *_) = listener.recvfrom(0xFFFF, socket.MSG_DONTWAIT)
            # A socket bound to :: shows IPv4 senders as mapped addresses.
            datagrams.append((data, Sender(address.removeprefix("::ffff:") if "." in address else address, port)))
    return datagrams


def _overflows(listeners: Sequence[socket.socket]) -> int:
    try:
        return sum(_DROPS.unpack(one.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))[0] for one in listeners)
    except (OSError, struct.error):
        return 0


def serve(channel: Channel, *descriptors: str) -> None:
    """Take the configuration, then send what was collected at the end of each period."""
    listeners = [socket.socket(fileno=int(descriptor)) for descriptor in descriptors]
    config: Config = channel.receive()
    os.nice(_NICENESS)
    collector, overflows = Collector(config, now := clock.now()), _overflows(listeners)
    while True:
        end = end_of_period(now + config.period / 4, config.period)
        while (now := clock.now()) < end:
            readable = select.select([channel.fileno(), *map(int, descriptors)], [], [], end - now)[0]
            if channel.fileno() in readable:
                return
            batches = [_drain(listener) for listener in listeners]
            collector.receive([datagram for batch in batches for datagram in batch], clock.now())
            if all(len(batch) < _BATCH for batch in batches):
                time.sleep(max(min(_NAP, end - clock.now()), 0))
        overflows, before = _overflows(listeners), overflows
        collector.datagrams += Counter(overflow=overflows - before)
        channel.send(collector.end_period(now))
