"""A Unix socket on which the controller is asked to reload, and says how that went.

systemd needs the outcome, which SIGHUP cannot give. HTTP gives it, but its caller would take the address and the token
from the very file that has changed. A connection is the request, and the answer is one JSON object.
"""

import contextlib
import json
import socket
from collections.abc import Callable
from pathlib import Path

from hybridsdn.model.errors import UnfinishedError, UserError
from hybridsdn.supervisor import Part

RELOAD_SOCKET_VARIABLE = "HYBRIDSDN_RELOAD_SOCKET"

_ACCEPT_SECONDS = 1.0
_RELOAD_SECONDS = 60.0


class ReloadSocket:
    """Owns the listening socket, which only its own user and root can reach. It serves one caller at a time."""

    def __init__(self, path: Path, reload: Callable[[], list[str]]) -> None:
        self._reload = reload
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            # A controller that was killed leaves its socket behind.
            if path.is_socket():
                path.unlink()
            self._listener.bind(str(path))
            path.chmod(0o600)
            self._listener.listen()
        except OSError as error:
            raise UserError(f"{RELOAD_SOCKET_VARIABLE}: cannot listen at {path}: {error.strerror or error}") from None
        self._listener.settimeout(_ACCEPT_SECONDS)

    def _outcome(self) -> dict[str, object]:
        try:
            return {"changed": self._reload()}
        except UserError as error:
            return {"error": f"not reloaded, so the old configuration stays: {error}"}
        except TimeoutError:
            return {"error": "not reloaded, because the controller is busy; try again"}
        except UnfinishedError:
            return {"error": "the reload has begun but not ended; the log will say how it went"}

    def step(self, part: Part) -> None:
        try:
            connection, _ = self._listener.accept()
        except TimeoutError:
            return
        with connection:
            part.beat(_RELOAD_SECONDS)
            answer = json.dumps(self._outcome()).encode()
            # The caller may have given up.
            with contextlib.suppress(OSError):
                connection.sendall(answer)


def request_reload(path: Path) -> list[str]:
    """Returns the keys that have changed, or raises UserError with the controller's reason."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_RELOAD_SECONDS)
            connection.connect(str(path))
            with connection.makefile() as answer:
                outcome = json.load(answer)
    except OSError as error:
        raise UserError(f"no answer from the controller at {path}: {error.strerror or error}") from None
    except ValueError:
        raise UserError(f"the controller at {path} gave no outcome; see its log") from None
    if "error" in outcome:
        raise UserError(outcome["error"])
    return list(outcome["changed"])
