"""The HTTP API. docs/api.md describes the routes."""

import json
import logging
import socket
import socketserver
import time
from collections.abc import Callable
from dataclasses import asdict
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, Protocol, TypeVar

from pydantic import ValidationError

from hybridsdn.control.events import Event, Inspect
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.status import reroutes, status, tables
from hybridsdn.model.config import HttpSection
from hybridsdn.model.errors import UserError
from hybridsdn.web import metrics
from hybridsdn.web.reports import decode_report

log = logging.getLogger(__name__)

MAX_BODY = 4 * 2**20
_JSON = "application/json"

Answer = TypeVar("Answer")


class Owner(Protocol):
    """The way to the thread that owns the controller."""

    def post(self, event: Event) -> None: ...

    def ask(self, question: Callable[[Mastership, float], Answer]) -> Answer: ...


class _Response(NamedTuple):
    code: HTTPStatus
    body: bytes
    content_type: str = _JSON


def _json(value: object, code: HTTPStatus = HTTPStatus.OK) -> _Response:
    return _Response(code, json.dumps(value).encode() + b"\n")


def _error(code: HTTPStatus, message: str) -> _Response:
    return _json({"error": message}, code)


class _Handler(BaseHTTPRequestHandler):
    server: "ApiServer"
    timeout = 10

    def _status(self) -> _Response:
        return _json(asdict(self.server.owner.ask(status)))

    def _reroutes(self) -> _Response:
        return _json([vars(entry) | {"flow": entry.flow.as_json()} for entry in self.server.owner.ask(reroutes)])

    def _tables(self) -> _Response:
        self.server.owner.post(Inspect())
        while (found := self.server.owner.ask(tables)) is None:
            time.sleep(0.1)
        return _json(found)

    def _metrics(self) -> _Response:
        return _Response(HTTPStatus.OK, metrics.render(self.server.owner.ask(status)), metrics.CONTENT_TYPE)

    def _report(self) -> _Response:
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdigit()):
            return _error(HTTPStatus.LENGTH_REQUIRED, "send a Content-Length")
        if len(length) > 10 or int(length) > MAX_BODY:
            return _error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the limit is {MAX_BODY} bytes")
        body = self.rfile.read(int(length))
        # A web page cannot send this type to another site unasked.
        if self.headers.get_content_type() != _JSON:
            return _error(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"send Content-Type: {_JSON}")
        try:
            report = decode_report(body)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            return _error(HTTPStatus.BAD_REQUEST, f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}")
        self.server.owner.post(report)
        return _json({"flows": len(report.flows)}, HTTPStatus.ACCEPTED)

    def _serve(self) -> None:
        routes = {
            "/api/v1/status": ("GET", self._status),
            "/api/v1/reroutes": ("GET", self._reroutes),
            "/api/v1/tables": ("GET", self._tables),
            "/api/v1/reports": ("POST", self._report),
            "/metrics": ("GET", self._metrics),
        }
        method, respond = routes.get(self.path.partition("?")[0], (None, None))
        if respond is None:
            response = _error(HTTPStatus.NOT_FOUND, f"no such route; there are {', '.join(routes)}")
        elif method != self.command:
            response = _error(HTTPStatus.METHOD_NOT_ALLOWED, f"use {method}")
        else:
            try:
                response = respond()
            except TimeoutError:
                response = _error(HTTPStatus.SERVICE_UNAVAILABLE, "timed out")
        self.send_response(response.code)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        if method:
            self.send_header("Allow", method)
        self.end_headers()
        self.wfile.write(response.body)

    do_GET = do_POST = do_PUT = do_DELETE = _serve

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)


class ApiServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: HttpSection, owner: Owner) -> None:
        self.owner = owner
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            super().__init__((address.host, address.port), _Handler)
        except OSError as error:
            raise UserError(
                f"cannot listen for HTTP on {address.host} port {address.port}: {error.strerror}; "
                "set 'http: {host: ..., port: ...}'"
            ) from None

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("request from %s failed", client_address, exc_info=True)
