"""HTTP for the API and the dashboard. docs/api.md describes the routes."""

import json
import logging
import socket
import socketserver
import sys
import time
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from pydantic import TypeAdapter, ValidationError

from hybridsdn.config.sections import HttpSection
from hybridsdn.formats.tls import server_context
from hybridsdn.model.errors import NotFoundError, UnfinishedError, UserError
from hybridsdn.web import metrics, openapi
from hybridsdn.web.access import Access, Refusal
from hybridsdn.web.cache import AnswerCache
from hybridsdn.web.routes import API, ROUTES, Owner, Route

log = logging.getLogger(__name__)

MAX_BODY = 4 * 2**20
MAX_CONNECTIONS = 512
MAX_CONNECTIONS_A_PEER = 128

_JSON = "application/json"
_FILE_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_ACCEPT_PAUSE = 0.1


class _Response(NamedTuple):
    code: HTTPStatus
    body: bytes
    content_type: str = _JSON


def _error(code: HTTPStatus, message: str) -> _Response:
    return _Response(code, json.dumps({"error": message}).encode() + b"\n")


@cache
def _public_files() -> dict[str, _Response]:
    found = {f"{API}/openapi.json": _Response(HTTPStatus.OK, json.dumps(openapi.description()).encode())}
    for file in (resources.files("hybridsdn.web") / "static").iterdir():
        content_type = f"{_FILE_TYPES.get(file.name.rpartition('.')[2], 'text/plain')}; charset=utf-8"
        found["/" if file.name == "index.html" else f"/static/{file.name}"] = _Response(
            HTTPStatus.OK, file.read_bytes(), content_type
        )
    return found


_adapter = cache(TypeAdapter)


class _Handler(BaseHTTPRequestHandler):
    """Serves one HTTP connection."""

    server: "ApiServer"
    timeout = 10

    def _length(self) -> int:
        length = self.headers.get("Content-Length", "" if "Transfer-Encoding" in self.headers else "0")
        if not (length.isascii() and length.isdigit()):
            raise Refusal(HTTPStatus.LENGTH_REQUIRED, "send a Content-Length")
        if len(length) > 10 or int(length) > MAX_BODY:
            raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the limit is {MAX_BODY} bytes")
        return int(length)

    def _admit(self, public: bool) -> None:
        try:
            self.server.access.check(self.client_address[0], self.headers, public)
        except Refusal:
            # To close with the body unread resets the connection, and the client would not learn why it was refused.
            with suppress(Refusal):
                left = self._length()
                while left and (piece := self.rfile.read(min(left, 2**16))):
                    left -= len(piece)
            raise

    def _call(self, route: Route, query: str, body: bytes) -> _Response:
        # A web page cannot send this type to another site unasked.
        if route.body and self.headers.get_content_type() != _JSON:
            raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send Content-Type: {_JSON}")
        try:
            pairs = parse_qsl(query, keep_blank_values=True)
            if route.query and len(dict(pairs)) < len(pairs):
                raise Refusal(HTTPStatus.BAD_REQUEST, "a parameter is given twice")
            arguments = {"query": route.query.model_validate(dict(pairs))} if route.query else {}
            arguments |= {"body": route.body.model_validate_json(body, strict=route.strict)} if route.body else {}
        except ValidationError as invalid:
            first = invalid.errors()[0]
            raise Refusal(
                HTTPStatus.BAD_REQUEST, f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}"
            ) from None
        answer = route.handler(self.server.owner, **arguments)
        if isinstance(answer, str):
            return _Response(route.code, answer.encode(), metrics.CONTENT_TYPE)
        return _Response(route.code, _adapter(route.returns).dump_json(answer) + b"\n")

    def _answer(self, route: Route, path: str, query: str, body: bytes) -> _Response:
        try:
            if route.shared:
                return self.server.answers.get(path, query, lambda: self._call(route, query, b""))
            return self._call(route, query, body)
        except (Refusal, UserError):
            raise
        except TimeoutError:
            return _error(HTTPStatus.SERVICE_UNAVAILABLE, "timed out; nothing was done")
        except UnfinishedError:
            return _error(HTTPStatus.GATEWAY_TIMEOUT, "the controller has begun this, and has not finished yet")
        except Exception as error:
            self.server.owner.supervisor.failed_requests += 1
            log.exception("%s %s met an internal error: %r", self.command, path, error)
            return _error(HTTPStatus.INTERNAL_SERVER_ERROR, "internal error; the controller's log has the details")
        finally:
            if self.command != "GET" and path != f"{API}/reports":
                self.server.answers.clear()

    def _respond(self, path: str, query: str) -> _Response:
        public = path not in ROUTES and path in _public_files()
        self._admit(public)
        body = self.rfile.read(self._length())
        methods = ROUTES.get(path, {})
        if not public and not methods:
            return _error(HTTPStatus.NOT_FOUND, f"no such route; there are {', '.join(ROUTES)}")
        if self.command not in (methods or ["GET"]):
            return _error(HTTPStatus.METHOD_NOT_ALLOWED, f"use {' or '.join(methods or ['GET'])}")
        if public:
            return _public_files()[path]
        return self._answer(methods[self.command], path, query, body)

    def _serve(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            response = self._respond(path, query)
        except Refusal as refusal:
            response = _error(refusal.code, str(refusal))
        except UserError as error:
            response = _error(
                HTTPStatus.NOT_FOUND if isinstance(error, NotFoundError) else HTTPStatus.CONFLICT, str(error)
            )
        except TimeoutError:
            response = _error(HTTPStatus.SERVICE_UNAVAILABLE, "timed out reading the request; nothing was done")
        headers = _HEADERS | {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
        headers |= {"Allow": ", ".join(ROUTES.get(path, ["GET"]))}
        headers |= {"WWW-Authenticate": "Bearer"} if response.code == HTTPStatus.UNAUTHORIZED else {}
        self.send_response(response.code)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else response.body)

    def __getattr__(self, name: str) -> Any:
        """Every method gets an answer in JSON."""
        if name.startswith("do_"):
            return self._serve
        raise AttributeError(name)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)


class ApiServer(socketserver.ThreadingTCPServer):
    """Owns the HTTP socket and the shared answers. Each connection has a thread, and their number is bounded."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128
    timeout = 1.0

    def __init__(self, settings: HttpSection, owner: Owner) -> None:
        self.owner = owner
        self.access = Access(settings)
        self.answers: AnswerCache[_Response] = AnswerCache()
        self._tls = server_context(settings.tls, "http", mutual=False)
        self._peers: dict[Any, str] = {}
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except OSError as error:
            raise UserError(
                f"cannot listen for HTTP on {settings.host} port {settings.port}: {error.strerror}; "
                "set 'http: {host: ..., port: ...}'"
            ) from None

    def get_request(self) -> tuple[Any, Any]:
        try:
            return super().get_request()
        except OSError:
            # With no file descriptor free the caller stays in the queue, and the server would spin.
            time.sleep(_ACCEPT_PAUSE)
            raise

    def verify_request(self, request: Any, client_address: Any) -> bool:
        peers = list(self._peers.values())
        self._peers[request] = client_address[0]
        return len(peers) < MAX_CONNECTIONS and peers.count(client_address[0]) < MAX_CONNECTIONS_A_PEER

    def finish_request(self, request: Any, client_address: Any) -> None:
        """The handshake is in the connection's own thread, so that a slow one holds up no other."""
        request.settimeout(_Handler.timeout)
        with self._tls.wrap_socket(request, server_side=True) if self._tls else request as connection:
            super().finish_request(connection, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._peers.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A connection that breaks is the caller's affair. Anything else is ours."""
        ours = not isinstance(sys.exc_info()[1], OSError)
        self.owner.supervisor.failed_requests += ours
        log.log(logging.ERROR if ours else logging.DEBUG, "request from %s failed", client_address, exc_info=True)
