"""The framework's datapath, reading through a `Channel`."""

import select
import ssl
import time
from typing import Any

from hybridsdn.openflow import framework
from hybridsdn.openflow.backlog import Backlog
from hybridsdn.openflow.channel import NAMING_SECONDS, Channel
from hybridsdn.openflow.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, hub, ofp_event, ofproto
from hybridsdn.openflow.lengths import ProtocolError
from hybridsdn.openflow.long_replies import LongReplies

HANDSHAKE_SECONDS = 30.0
_PAUSE_SECONDS = 0.02
_LAST_SEND_SECONDS = 0.001


class CheckedDatapath(framework.load("controller.controller").Datapath):  # type: ignore[misc]
    """One connection, on either runtime. Owns its channel and its backlog, and hands its messages to the apps.

    An auxiliary connection never reaches the main state, so no app takes it for a switch. Its echoes are answered and
    its packet-ins are passed on.
    """

    def __init__(self, sock: Any, address: Any) -> None:
        self.long_replies = LongReplies()
        self.channel = Channel(self, self.send, self.long_replies)
        self.backlog = Backlog()
        self._opened = time.monotonic()
        super().__init__(sock, address)

    @property
    def is_handshaking(self) -> bool:
        return self.state != MAIN_DISPATCHER and not self.channel.auxiliary

    def check_handshake(self) -> None:
        """Raises ProtocolError if it has taken too long."""
        channel = self.channel
        if self.is_handshaking and time.monotonic() - self._opened > (
            NAMING_SECONDS if channel.fault else HANDSHAKE_SECONDS
        ):
            # What connects and says nothing is a port scan or a health check, and no switch's fault.
            if channel.greeted and not channel.fault:
                channel.fault = f"did not give its features and its ports in {HANDSHAKE_SECONDS:g} s"
            raise ProtocolError(channel.fault)

    def tls_failed(self, error: ssl.SSLError) -> None:
        if not isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError):
            why = (error.reason or "no reason given").replace("_", " ").lower()
            self.channel.fault = f"failed the TLS handshake ({why}); check its certificate and 'openflow.tls'"

    def take(self, received: bytes) -> None:
        """Raises ProtocolError when the connection must be closed."""
        for message in self.channel.read(received):
            state = self.state
            if self.channel.auxiliary:
                self.id = self.channel.dpid
                if message.msg_type == ofproto.OFPT_PACKET_IN:
                    state = MAIN_DISPATCHER
                elif message.msg_type != ofproto.OFPT_ECHO_REQUEST:
                    continue
            event = ofp_event.ofp_msg_to_ev(message)
            self.ofp_brick.send_event_to_observers(event, state)
            for handler in self.ofp_brick.get_handlers(event, state):
                handler(event)


class RyuDatapath(CheckedDatapath):
    """Takes the place of Ryu's own class, whose loop parses unchecked bytes and yields only every 2,048 messages."""

    def __init__(self, sock: Any, address: Any, tls: ssl.SSLContext | None) -> None:
        super().__init__(sock, address)
        self._tls = tls

    def serve(self) -> None:
        """Ryu's own TLS takes old versions, waits for a handshake for ever, and logs a traceback when one fails."""
        self.socket: Any
        try:
            if self._tls:
                usual = self.socket.gettimeout()
                self.socket.settimeout(HANDSHAKE_SECONDS)
                self.socket = self._tls.wrap_socket(self.socket, server_side=True)
                self.socket.settimeout(usual)
        except OSError as error:
            if isinstance(error, ssl.SSLError):
                self.tls_failed(error)
            self.socket.close()
        else:
            super().serve()

    def _receive(self) -> bytes | None:
        """None if nothing came in time."""
        try:
            if self.long_replies and not select.select([self.socket], [], [], 0)[0]:
                return None
            return bytes(self.socket.recv(self.channel.wanted))
        except (OSError, EOFError, ValueError) as error:
            # With TLS, eventlet gives a timeout as an error of TLS.
            return None if "timed out" in str(error) else b""

    def _recv_loop(self) -> None:
        try:
            while self.state != DEAD_DISPATCHER and (received := self._receive()) != b"":
                self.take(received or b"")
                self.check_handshake()
                if self.channel.fault:
                    self.socket.settimeout(NAMING_SECONDS)
                hub.sleep(0)
                while self.backlog.is_full:
                    hub.sleep(_PAUSE_SECONDS)
        except ProtocolError:
            # The thread that sends may have a refusal for the switch.
            hub.sleep(_LAST_SEND_SECONDS)
        finally:
            self.socket.close()
