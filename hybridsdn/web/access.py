"""Who may use the API."""

import hmac
import os
import socket
from email.message import Message
from http import HTTPStatus
from ipaddress import IPv6Address, ip_address
from urllib.parse import urlsplit

from hybridsdn.config.sections import TOKEN_VARIABLE, HttpSection, is_loopback, parse_token
from hybridsdn.model.errors import UserError


class Refusal(Exception):
    """A request that is answered with an HTTP error."""

    def __init__(self, code: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.code = code


def token_of(settings: HttpSection) -> str | None:
    """The environment wins, so that a shared file need not hold the secret."""
    try:
        return parse_token(given.strip()) if (given := os.environ.get(TOKEN_VARIABLE)) else settings.token
    except ValueError as error:
        raise UserError(f"{TOKEN_VARIABLE}: {error}") from None


def _is_local(address: str) -> bool:
    found = ip_address(address)
    return ((isinstance(found, IPv6Address) and found.ipv4_mapped) or found).is_loopback


class Access:
    """Decides which callers may use the API under one configuration. A reload replaces it whole."""

    def __init__(self, settings: HttpSection) -> None:
        self.token = token_of(settings)
        self._wide = not is_loopback(settings.host)
        self._names = {"localhost", *settings.names, *([socket.gethostname().lower()] if self._wide else [])}

    def _is_ours(self, host: str) -> bool:
        """A foreign page can have its own name lead here, but not an address."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return "@" not in host and (name.rstrip(".") in self._names or _is_local(name) or self._wide)
        except ValueError:
            return False

    def check(self, peer: str, headers: Message, public: bool) -> None:
        """A `public` resource tells nothing of the network."""
        host = headers.get("Host")
        origin = headers.get("Origin")
        if host is not None and not self._is_ours(host):
            raise Refusal(HTTPStatus.FORBIDDEN, "that Host is foreign; list this controller's names in 'http.names'")
        if origin is not None and origin.lower().partition("://")[2] != (host or "?").lower():
            raise Refusal(HTTPStatus.FORBIDDEN, "pages of another Origin may not use this API")
        if not self.token and not _is_local(peer):
            raise Refusal(
                HTTPStatus.FORBIDDEN, "callers beyond loopback need a token; set 'http.token' on the controller"
            )
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        shown = given.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        if self.token and not public and not hmac.compare_digest(shown, self.token.encode()):
            raise Refusal(HTTPStatus.UNAUTHORIZED, "the token is missing or wrong; send 'Authorization: Bearer TOKEN'")
