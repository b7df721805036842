"""Any export datagram to its records. Its first bytes tell its protocol, whatever port it came to."""

import struct
from collections.abc import Iterable

from hybridsdn.measure.export import netflow5, sflow
from hybridsdn.measure.export.ipfix import TemplateDecoder
from hybridsdn.measure.export.records import Export, MalformedDatagramError, Sender

SFLOW, NETFLOW5, TEMPLATED = b"\0\0\0\x05", b"\0\x05", (b"\0\x09", b"\0\x0a")


def is_export(data: bytes) -> bool:
    return data.startswith((SFLOW, NETFLOW5, *TEMPLATED))


class Decoder:
    def __init__(self) -> None:
        self._templated = TemplateDecoder()

    def decode(self, datagrams: Iterable[tuple[bytes, Sender]], now: float) -> list[Export | MalformedDatagramError]:
        results: list[Export | MalformedDatagramError] = []
        sampled = []
        for data, sender in datagrams:
            try:
                if data.startswith(SFLOW):
                    sampled.append(sflow.decode(data))
                    results.append(sampled[-1].export)
                elif data.startswith(NETFLOW5):
                    results.append(netflow5.decode(data, sender))
                elif data.startswith(TEMPLATED):
                    results.append(self._templated.decode(data, sender, now))
                else:
                    results.append(MalformedDatagramError("not sFlow v5, NetFlow v5 or v9, or IPFIX"))
            except struct.error:
                results.append(MalformedDatagramError("cut short"))
            except MalformedDatagramError as error:
                results.append(error.with_traceback(None))
        sflow.parse_headers(sampled)
        return results
