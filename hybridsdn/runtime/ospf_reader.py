"""Reads the link-state database from an ospfd of FRR, through the socket that vtysh uses."""

import socket
from collections.abc import Callable

from hybridsdn.control.events import LinkStatesRead
from hybridsdn.formats import frr
from hybridsdn.measure import clock
from hybridsdn.openflow.framework import hub

INTERVAL = 0.2
MAX_ANSWER = 64 * 2**20

_TIMEOUT = 5.0


def _ask(connection: socket.socket, command: str) -> bytes:
    """An answer ends in three zero bytes and a status."""
    connection.sendall(command.encode() + b"\0")
    answer = bytearray()
    while answer[-4:-1] != bytes(3):
        if not (received := connection.recv(2**16)) or len(answer) > MAX_ANSWER:
            raise ValueError("its answer has no end")
        answer += received
    return bytes(answer[:-4])


def read_database(path: str) -> LinkStatesRead:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT)
            connection.connect(path)
            return LinkStatesRead(frr.read_link_states(_ask(connection, frr.DATABASE), _ask(connection, frr.ROUTES)))
    except PermissionError:
        return LinkStatesRead(None, "permission denied; add the controller's user to the group frrvty")
    except OSError as error:
        return LinkStatesRead(None, f"{error.strerror or error}; start FRR's ospfd, or set 'ospf.socket'")
    except ValueError as error:
        return LinkStatesRead(None, str(error))


def follow_database(path: str, post: Callable[[LinkStatesRead], None]) -> None:
    """One reading, and the wait for the next."""
    started = clock.now()
    post(read_database(path))
    # A large area is read less often, so that ospfd has time for its own work.
    hub.sleep(min(max(INTERVAL, 4 * (clock.now() - started)), 1.0))
