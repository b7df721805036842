"""Where switches connect, and whether they must prove who they are."""

import contextlib
import logging
import socket
import ssl
from typing import Any

from hybridsdn.config.sections import OpenFlowSection, is_loopback
from hybridsdn.formats.tls import server_context
from hybridsdn.model.errors import UserError
from hybridsdn.openflow import framework
from hybridsdn.openflow.datapath import RyuDatapath
from hybridsdn.openflow.framework import CONF, hub

log = logging.getLogger(__name__)

_ACCEPT_AGAIN_SECONDS = 1.0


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


def cannot_accept(error: OSError) -> float:
    """Log why, as when no file descriptor is free. Returns the seconds to wait before the next try."""
    log.warning("cannot accept a switch's connection: %s", error.strerror or error)
    return _ACCEPT_AGAIN_SECONDS


def _adapt_ryu(tls: ssl.SSLContext | None) -> None:
    module = framework.load("controller.controller")

    class LastingServer(hub.StreamServer):
        """Ryu's own stops for good when one connection cannot be accepted."""

        def serve_forever(self) -> None:
            while True:
                try:
                    super().serve_forever()
                except OSError as error:
                    hub.sleep(cannot_accept(error))

    def serve(sock: socket.socket, address: Any) -> None:
        with contextlib.closing(RyuDatapath(sock, address, tls)) as datapath:
            datapath.serve()

    module.datapath_connection_factory = serve
    module.StreamServer = LastingServer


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
        if framework.ON_RYU:
            _adapt_ryu(self.tls)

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
