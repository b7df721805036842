"""Where switches connect, and whether they must prove who they are."""

import logging
import socket
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any

from hybridsdn.config.sections import OpenFlowSection, is_loopback
from hybridsdn.formats.tls import server_context
from hybridsdn.model.errors import UserError
from hybridsdn.openflow import framework
from hybridsdn.openflow.framework import CONF

log = logging.getLogger(__name__)

HANDSHAKE_SECONDS = 30.0


def open_listener(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        raise UserError(
            f"cannot listen for OpenFlow on {host} port {port}: {error.strerror}; "
            "stop the other controller, or set 'openflow: {host: ..., port: ...}'"
        ) from None


def _receive(receive: Callable[[int], bytes], size: int) -> bytes:
    """Ryu would try a broken session again without end, and fail on one that this side has shut."""
    try:
        return receive(size)
    except (ssl.SSLError, ValueError):
        return b""


def _secure_ryu(context: ssl.SSLContext) -> None:
    """Ryu's own TLS takes old versions, waits for a handshake for ever, and logs a traceback when one fails."""
    module = framework.load("controller.controller")
    serve = module.datapath_connection_factory

    def serve_securely(connection: Any, address: Any) -> None:
        try:
            connection.settimeout(HANDSHAKE_SECONDS)
            secured = context.wrap_socket(connection, server_side=True)
        except OSError as error:
            log.warning("the connection from %s is closed: %s", address[0], error)
            connection.close()
            return
        secured.recv = partial(_receive, secured.recv)  # type: ignore[method-assign]
        serve(secured, address)

    module.datapath_connection_factory = serve_securely


class OpenFlowListener:
    """Owns the address and the TLS settings that switches connect to. It raises UserError at once if the port is
    taken.
    """

    def __init__(self, settings: OpenFlowSection) -> None:
        # Defaults, so that ryu-manager's own flags still win.
        CONF.set_default("ofp_listen_host", settings.host)
        CONF.set_default("ofp_tcp_listen_port", settings.port)
        self.host = CONF.ofp_listen_host
        self.port = CONF.ofp_tcp_listen_port
        self.tls = server_context(settings.tls, "openflow", mutual=True)
        # Ryu would fail in a thread with a traceback, or share the port with another controller.
        self.open().close()
        if self.tls and framework.ON_RYU:
            _secure_ryu(self.tls)

    def open(self) -> socket.socket:
        return open_listener(self.host, self.port)

    def announce(self) -> None:
        log.info(
            "on %s: OpenFlow%s at %s port %d", framework.NAME, " with mutual TLS" * bool(self.tls), self.host, self.port
        )
        if not self.tls and not CONF.ctl_privkey and not is_loopback(self.host):
            log.warning(
                "OpenFlow listens beyond loopback with no TLS; anyone there can pose as a switch: set 'openflow.tls'"
            )
