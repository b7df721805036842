"""Asking a running controller."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hybridsdn.model.errors import UserError

if TYPE_CHECKING:
    from hybridsdn.web.client import Client


def controller_client(config: Path | None, url: str | None, timeout: float = 5.0) -> "Client":
    from hybridsdn.formats.config import load_config
    from hybridsdn.web.client import Client

    if url and not url.startswith(("http://", "https://")):
        raise UserError(f"--controller: '{url}' is not a URL; write it like http://127.0.0.1:8080")
    settings = load_config(config).http
    return Client(url or settings.url, timeout, settings)


@contextlib.contextmanager
def asking(config: Path | None, url: str | None, timeout: float = 30.0) -> Iterator["Client"]:
    """Its failures become errors for the user."""
    from hybridsdn.web.client import RefusedError

    client = controller_client(config, url, timeout)
    try:
        yield client
    except RefusedError as error:
        raise UserError(
            str(error).replace("send 'Authorization: Bearer TOKEN'", "give --config, or set HYBRIDSDN_TOKEN")
        ) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = getattr(error, "reason", None) or error
        raise UserError(
            f"no answer from the controller at {client.url}: {cause}; start it, or use --controller"
        ) from None
