"""This machine's interfaces and their shaping, read from the Linux kernel over rtnetlink.

It needs no root and no `tc` command, whose output differs between releases, and the kernel says when to read again.
The numbers are those of linux/rtnetlink.h, linux/if_link.h and linux/pkt_sched.h.
"""

import contextlib
import errno
import math
import os
import socket
import struct
import sys
import time
from collections import defaultdict
from collections.abc import Iterator

from hybridsdn.measure.shaping import CLASSFUL, ROOT, LocalInterface, Qdisc, TrafficClass, shaped_rate

_MESSAGE = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_LINK = struct.Struct("=4xi8x")
_TC = struct.Struct("=4xiII4x")

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_DUMP_REQUEST = 0x301
_RTM_GETLINK, _RTM_GETQDISC, _RTM_GETTCLASS = 18, 38, 42
_RTMGRP_LINK, _RTMGRP_TC = 1, 8
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_LINK, _IFLA_LINKINFO, _IFLA_LINK_NETNSID = 1, 3, 5, 18, 37
_IFLA_INFO_KIND = 1
_TCA_KIND, _TCA_OPTIONS = 1, 2
_TCA_HTB_PARMS, _TCA_HTB_INIT, _TCA_HTB_RATE64, _TCA_HTB_CEIL64 = 1, 2, 6, 7
_TCA_TBF_PARMS, _TCA_TBF_RATE64 = 1, 4
_TCA_NETEM_RATE, _TCA_NETEM_RATE64 = 6, 8
_TCA_CAKE_BASE_RATE64 = 2
_TCA_HFSC_USC = 3
_NETEM_OPTIONS_BYTES = 24

_BUFFER_BYTES = 2**16
_ANSWER_SECONDS = 5.0
# Mininet changes hundreds of interfaces in a row, and one reading after a pause does for all of them.
_GATHER_SECONDS = 0.25
# Older kernels do not announce every change of a qdisc.
_REREAD_SECONDS = 5.0

_Attributes = dict[int, bytes]


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def _attributes(data: bytes) -> _Attributes:
    found = {}
    at = 0
    while at + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0x3FFF] = data[at + _ATTRIBUTE.size : at + length]
        at += _aligned(max(length, _ATTRIBUTE.size))
    return found


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace")


def _u32(data: bytes, offset: int = 0) -> int:
    return int.from_bytes(data[offset : offset + 4], sys.byteorder)


def _rate(narrow: int, wide: bytes | None) -> float:
    """Bit/s. The kernel counts bytes, adds a 64-bit attribute when 32 bits are too few, and has 0 for no limit."""
    return 8.0 * (int.from_bytes(wide, sys.byteorder) if wide else narrow) or math.inf


def _dump(kernel: socket.socket, kind: int, request: bytes) -> Iterator[bytes]:
    kernel.send(_MESSAGE.pack(_MESSAGE.size + len(request), kind, _DUMP_REQUEST, 0, 0) + request)
    while True:
        data = kernel.recv(_BUFFER_BYTES)
        at = 0
        while at < len(data):
            length, answer, *_ = _MESSAGE.unpack_from(data, at)
            body = data[at + _MESSAGE.size : at + length]
            if answer == _NLMSG_DONE:
                return
            if answer == _NLMSG_ERROR:
                number = -struct.unpack_from("=i", body)[0]
                raise OSError(number, os.strerror(number))
            yield body
            at += _aligned(length)


def _tc_fields(body: bytes) -> tuple[str, int, int, bytes]:
    """The kind, handle, parent and options of a qdisc or a class."""
    _, handle, parent = _TC.unpack_from(body)
    found = _attributes(body[_TC.size :])
    return _text(found.get(_TCA_KIND, b"")), handle, parent, found.get(_TCA_OPTIONS, b"")


def decode_qdisc(body: bytes) -> Qdisc:
    kind, handle, parent, options = _tc_fields(body)
    qdisc = Qdisc(kind, handle, parent)
    found = _attributes(options[_NETEM_OPTIONS_BYTES:] if kind == "netem" else options)
    match kind:
        case "htb":
            return qdisc._replace(default_class=handle | _u32(found.get(_TCA_HTB_INIT, b""), 8))
        case "tbf":
            return qdisc._replace(limit=_rate(_u32(found.get(_TCA_TBF_PARMS, b""), 8), found.get(_TCA_TBF_RATE64)))
        case "netem":
            return qdisc._replace(limit=_rate(_u32(found.get(_TCA_NETEM_RATE, b"")), found.get(_TCA_NETEM_RATE64)))
        case "cake":
            return qdisc._replace(limit=_rate(0, found.get(_TCA_CAKE_BASE_RATE64)))
    return qdisc


def decode_class(body: bytes) -> TrafficClass:
    kind, handle, parent, options = _tc_fields(body)
    found = _attributes(options)
    if kind == "hfsc":
        return TrafficClass(handle, parent, _rate(_u32(found.get(_TCA_HFSC_USC, b""), 8), None))
    if kind != "htb":
        return TrafficClass(handle, parent)
    parameters = found.get(_TCA_HTB_PARMS, b"")
    rate = _rate(_u32(parameters, 8), found.get(_TCA_HTB_RATE64))
    ceiling = _rate(_u32(parameters, 20), found.get(_TCA_HTB_CEIL64))
    # A class reaches its ceiling by borrowing from its parent, and one at the top has none.
    return TrafficClass(handle, parent, min(rate, ceiling) if parent == ROOT else ceiling)


def _shaped_rates(kernel: socket.socket) -> dict[int, float | None]:
    """By interface index."""
    qdiscs = defaultdict(list)
    for body in _dump(kernel, _RTM_GETQDISC, _TC.pack(0, 0, 0)):
        qdiscs[_TC.unpack_from(body)[0]].append(decode_qdisc(body))
    rates = {}
    for index, own in qdiscs.items():
        classes = []
        if any(qdisc.kind in CLASSFUL for qdisc in own):
            classes = list(map(decode_class, _dump(kernel, _RTM_GETTCLASS, _TC.pack(index, 0, 0))))
        rates[index] = shaped_rate(own, classes)
    return rates


def _open() -> socket.socket:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "only Linux has traffic control")
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def read_interfaces() -> dict[str, LocalInterface]:
    """Those of the caller's network namespace, by name. Raises OSError where they cannot be read."""
    with _open() as kernel:
        kernel.settimeout(_ANSWER_SECONDS)
        bodies = _dump(kernel, _RTM_GETLINK, _LINK.pack(0))
        links = {_LINK.unpack_from(body)[0]: _attributes(body[_LINK.size :]) for body in bodies}
        rates = _shaped_rates(kernel)
    names = {index: _text(link[_IFLA_IFNAME]) for index, link in links.items()}
    found = {}
    for index, link in links.items():
        kind = _text(_attributes(link.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND, b""))
        paired_here = kind == "veth" and _IFLA_LINK_NETNSID not in link
        peer = names.get(_u32(link.get(_IFLA_LINK, b""))) if paired_here else None
        mac = link.get(_IFLA_ADDRESS, b"").hex(":")
        found[names[index]] = LocalInterface(names[index], mac, kind, rates.get(index), peer)
    return found


class InterfaceWatcher:
    """Owns the socket on which the kernel announces changes. No change after its creation is missed."""

    def __init__(self) -> None:
        """Raises OSError where interfaces cannot be read."""
        self._announcements = _open()
        self._announcements.bind((0, _RTMGRP_LINK | _RTMGRP_TC))

    def wait(self) -> None:
        """Until it is time to read the interfaces again, which is after a few seconds at most."""
        # A timeout, and an overflow of announcements, both mean no more than that.
        with contextlib.suppress(OSError):
            self._announcements.settimeout(_REREAD_SECONDS)
            self._announcements.recv(1)
        time.sleep(_GATHER_SECONDS)
        with contextlib.suppress(OSError):
            self._announcements.settimeout(0)
            while self._announcements.recv(1):
                pass

    def close(self) -> None:
        self._announcements.close()
