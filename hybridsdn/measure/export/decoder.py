"""Any export datagram to its records. Its first bytes tell its protocol, whatever port it came to."""

import struct
from collections.abc import Iterable

from hybridsdn.measure.export import netflow5, sflow
from hybridsdn.measure.export.ipfix import WAIT_SECONDS, TemplateDecoder
from hybridsdn.measure.export.records import Export, MalformedDatagramError, Sender
from hybridsdn.measure.export.sampled_headers import parse_headers

SFLOW, NETFLOW5, TEMPLATED = b"\0\0\0\x05", b"\0\x05", (b"\0\x09", b"\0\x0a")


def is_export(data: bytes) -> bool:
    return data.startswith((SFLOW, NETFLOW5, *TEMPLATED))


class Decoder:
    """Decodes the datagrams of any number of exporters. All its state is in `templated`."""

    def __init__(self, wait_seconds: float = WAIT_SECONDS) -> None:
        self.templated = TemplateDecoder(wait_seconds)

    def decode(self, datagrams: Iterable[tuple[bytes, Sender]], now: float) -> list[Export | MalformedDatagramError]:
        results: list[Export | MalformedDatagramError] = []
        for data, sender in datagrams:
            try:
                if data.startswith(SFLOW):
                    results.append(sflow.decode(data, sender))
                elif data.startswith(NETFLOW5):
                    results.append(netflow5.decode(data, sender))
                elif data.startswith(TEMPLATED):
                    results.append(self.templated.decode(data, sender, now))
                else:
                    results.append(MalformedDatagramError("not sFlow v5, NetFlow v5 or v9, or IPFIX"))
            except struct.error:
                results.append(MalformedDatagramError("cut short"))
            except MalformedDatagramError as error:
                results.append(error.with_traceback(None))
        parse_headers(export for export in results if isinstance(export, Export))
        return results
