"""A client of etcd's JSON gateway, with passwords and client certificates. It needs etcd 3.4 or later."""

import base64
import http.client
import json
import os
import ssl
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from hybridsdn.config.sections import ETCD_PASSWORD_VARIABLE, ClusterSection
from hybridsdn.formats.tls import etcd_context
from hybridsdn.model.errors import UserError

_MAX_ANSWER = 8 * 2**20
_FIXES = {
    "user name is empty": "set 'cluster.user' and 'cluster.password'",
    "invalid user ID or password": "check 'cluster.user' and 'cluster.password'",
    "authentication is not enabled": "enable it, or remove 'cluster.user'",
    "permission denied": "set 'cluster.user' to a user with read and write on the prefix 'cluster.key'",
    "CommonName": "use a client certificate with no common name",
    "CERTIFICATE_VERIFY_FAILED": "set 'cluster.tls.ca' to the authority that signed etcd's certificate",
}


class EtcdError(UserError):
    """No server did what was asked."""


class _RefusedError(OSError):
    """A server answered with an error."""


def encoded(data: str | bytes) -> str:
    """Keys and values go in base64."""
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def _complaint(status: int, body: bytes) -> str:
    if status == HTTPStatus.NOT_FOUND and not body.startswith(b"{"):
        return "it has no /v3 gateway; use etcd 3.4 or later, with --enable-grpc-gateway"
    try:
        answer = json.loads(body)
        return str(answer.get("message") or answer["error"]["message"])
    except (ValueError, LookupError, TypeError, AttributeError):
        return body[:200].decode(errors="replace").strip() or f"HTTP {status}"


class Etcd:
    """Owns the order in which the servers are tried, and the token of its session. A call may reach several servers,
    so it must be safe to repeat.
    """

    def __init__(self, settings: ClusterSection, timeout: float) -> None:
        self._servers = list(settings.etcd)
        self._timeout = timeout
        self._tls = etcd_context(settings.tls) if any(url.startswith("https") for url in settings.etcd) else None
        password = settings.password or os.environ.get(ETCD_PASSWORD_VARIABLE)
        if settings.user and not password:
            raise UserError(f"'cluster.user' needs 'cluster.password', or {ETCD_PASSWORD_VARIABLE} in the environment")
        self._login = {"name": settings.user, "password": password} if settings.user else None
        self._token: str | None = None

    def _post(self, server: str, route: str, body: dict[str, Any]) -> Any:
        """It takes no proxy and follows no redirect, either of which would carry the password elsewhere."""
        address = urlsplit(server).netloc
        if server.startswith("https"):
            connection: http.client.HTTPConnection = http.client.HTTPSConnection(
                address, timeout=self._timeout, context=self._tls
            )
        else:
            connection = http.client.HTTPConnection(address, timeout=self._timeout)
        try:
            headers = {"Authorization": self._token} if self._token else {}
            connection.request("POST", f"/v3/{route}", json.dumps(body).encode(), headers)
            with connection.getresponse() as response:
                line = response.readline(_MAX_ANSWER)
        finally:
            connection.close()
        if response.status != HTTPStatus.OK or "error" in (answer := json.loads(line)):
            raise _RefusedError(_complaint(response.status, line))
        return answer

    def _call(self, server: str, route: str, body: dict[str, Any]) -> Any:
        if self._token:
            try:
                return self._post(server, route, body)
            except _RefusedError:
                # Tokens run out, and are void after any change to etcd's users.
                self._token = None
        if self._login:
            self._token = self._post(server, "auth/authenticate", self._login)["token"]
        return self._post(server, route, body)

    def call(self, route: str, body: dict[str, Any]) -> Any:
        causes = {}
        for server in list(self._servers):
            try:
                return self._call(server, route, body)
            except (OSError, http.client.HTTPException, ValueError, LookupError, TypeError) as error:
                causes[server] = _cause(error, server)
                self._servers.append(self._servers.pop(0))
        raise EtcdError("; ".join(f"{server}: {cause}" for server, cause in sorted(causes.items())))


def _cause(error: Exception, server: str) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if not isinstance(error, OSError):
        return "its answer is not etcd's; check the URL, and whether it should begin with https"
    cause = getattr(error, "reason", None) or error.strerror or str(error)
    if fix := next((fix for sign, fix in _FIXES.items() if sign in cause), None):
        return f"{cause}; {fix}"
    # Under TLS 1.3 a server rejects a client's certificate after the handshake, and its alert is often lost.
    if server.startswith("https") and isinstance(error, ssl.SSLError | ConnectionResetError | BrokenPipeError):
        return "it ended the TLS session; check that it serves https, and that it trusts 'cluster.tls.certificate'"
    return cause
