"""What the controller and the monitor tell systemd when it runs them."""

import contextlib
import os
import socket
import sys
from collections.abc import Iterator

from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

EX_CONFIG = 78
"""The exit status after which the units in deploy/systemd do not restart."""


def _notify(message: str) -> None:
    """The protocol of sd_notify(3). Outside systemd it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        # If nobody listens, nobody is waiting for the message either.
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def notify_ready() -> None:
    _notify("READY=1")


@contextlib.contextmanager
def checking_configuration() -> Iterator[None]:
    """Under systemd, a UserError within ends the process with EX_CONFIG, since a restart would only repeat it."""
    try:
        yield
    except UserError as error:
        if "NOTIFY_SOCKET" not in os.environ:
            raise
        message = "; ".join(map(printable, str(error).split("\n")))
        print(f"hybridsdn: {message}", file=sys.stderr)
        _notify(f"STATUS={message[:1000]}")
        sys.exit(EX_CONFIG)
