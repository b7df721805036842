"""A TCP port outside a lab that leads to one inside, so that a browser can reach the dashboard."""

import contextlib
import select
import socket
import threading
from urllib.parse import urlsplit

from hybridsdn.model.errors import UserError

_USUAL_PORT = 8080
_IDLE_SECONDS = 30.0


def _carry(outer: socket.socket, port: int) -> None:
    with outer, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), _IDLE_SECONDS) as inner:
        outer.settimeout(_IDLE_SECONDS)
        while ready := select.select([outer, inner], [], [], _IDLE_SECONDS)[0]:
            if not (data := ready[0].recv(2**16)):
                return
            (inner if ready[0] is outer else outer).sendall(data)


class Window:
    """Owns a listening socket outside the lab, until `close`. It leads to one port inside and to nothing else.

    Make it before the lab, and call `lead_to` from inside.
    """

    def __init__(self, address: str) -> None:
        """ADDRESS or ADDRESS:PORT. With no port it is 8080, or any other if that is taken."""
        try:
            parts = urlsplit(f"//{address}")
            self.host, port = parts.hostname or "127.0.0.1", parts.port
        except ValueError:
            raise UserError(f"--listen: '{address}' is not like 127.0.0.1, 0.0.0.0:8080 or [::1]:8080") from None
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        for wanted in (_USUAL_PORT, 0) if port is None else (port,):
            try:
                self._listener = socket.create_server((self.host, wanted), family=family)
                return
            except OSError as error:
                cause = error.strerror
        raise UserError(f"--listen: cannot listen on {address}: {cause}")

    @property
    def netloc(self) -> str:
        host = socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host
        return f"{f'[{host}]' if ':' in host else host}:{self._listener.getsockname()[1]}"

    def lead_to(self, port: int) -> None:
        def accept() -> None:
            with contextlib.suppress(OSError):
                while True:
                    threading.Thread(target=_carry, args=(self._listener.accept()[0], port), daemon=True).start()

        threading.Thread(target=accept, daemon=True).start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
