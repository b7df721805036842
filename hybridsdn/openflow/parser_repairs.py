"""Changes to the framework's parser, for vendors' extensions that no check of lengths can make safe.

They are made when this module is imported, and hold for every application in the process.
"""

import struct
from typing import Any

from hybridsdn.openflow.framework import ofproto, parser


class VendorInstruction(parser.OFPInstruction):
    """The framework has no class for one, and so loses the whole reply that holds it."""

    def __init__(self, data: bytes) -> None:
        self.type = ofproto.OFPIT_EXPERIMENTER
        self.len = 4 + len(data)
        self.data = data

    @classmethod
    def parser(cls, buffer: bytes, offset: int) -> "VendorInstruction":
        return cls(buffer[offset + 4 : offset + struct.unpack_from("!H", buffer, offset + 2)[0]])


def _whole_vendor_reply(buffer: bytes, offset: int) -> Any:
    """The framework would read the body again from every 16th byte, and keep a copy of each: 130 MB for one reply."""
    body = parser.OFPExperimenterMultipart(*struct.unpack_from("!II", buffer, offset), buffer[offset + 8 :])
    body.length = len(buffer) - offset
    return body


parser.OFPInstruction._INSTRUCTION_TYPES.setdefault(ofproto.OFPIT_EXPERIMENTER, VendorInstruction)
parser.OFPExperimenterMultipart.parser = staticmethod(_whole_vendor_reply)
