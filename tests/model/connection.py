"""A model switch's connection, in the place of the framework's datapath."""

import struct
from collections import deque

from hybridsdn.openflow import framework
from hybridsdn.openflow.channel import Channel
from hybridsdn.openflow.lengths import ProtocolError
from tests.model.switch import message


class ModelConnection:
    outbox = b""
    xid = 0

    def __init__(self, switch, port, auxiliary_id=0):
        self.switch = switch
        self.id = switch.dpid
        self.address = switch.quirks.address, port
        self.inbox = deque()
        """What the controller has sent, message by message."""
        self.closed = False
        self.channel = Channel(self, lambda data: None)
        self.ports = {number: framework.parser.OFPPort.parser(switch.describe(number), 0) for number in switch.ports}
        features = message(6, 0, struct.pack("!QIBB10x", switch.dpid, 0, 254, auxiliary_id))
        self.read(switch.quirks.hello + bytes([min(switch.quirks.hello[0], 4)]) + features[1:])

    def read(self, data):
        try:
            return list(self.channel.read(data))
        except ProtocolError:
            self.send(b"", close_socket=True)
            return []

    def send(self, data, close_socket=False):
        at = 0
        while at < len(data):
            length = struct.unpack_from("!H", data, at + 2)[0]
            self.inbox.append(data[at : at + length])
            at += length
        if close_socket:
            self.closed = True
            self.inbox.clear()
