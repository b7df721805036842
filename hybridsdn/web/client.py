"""A client of the HTTP API."""

import http.client
import json
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import urlencode

from hybridsdn.config.sections import HttpSection
from hybridsdn.formats.tls import client_context
from hybridsdn.model.flows import FlowReport
from hybridsdn.web.access import token_of
from hybridsdn.web.reports import encode_report


class RefusedError(OSError):
    """The controller answered, with an error."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """One would take the token elsewhere."""

    def redirect_request(self, *arguments: Any) -> None:
        return None


class Client:
    """Every failure is an OSError."""

    def __init__(self, url: str, timeout: float = 5.0, settings: HttpSection | None = None) -> None:
        """`settings` has the token, and the certificate to trust."""
        self.url = url.rstrip("/")
        self._timeout = timeout
        settings = settings or HttpSection()
        self._headers = {"Content-Type": "application/json"}
        self._headers |= {"Authorization": f"Bearer {token}"} if (token := token_of(settings)) else {}
        secure = [urllib.request.HTTPSHandler(context=client_context(settings.tls))] if url.startswith("https") else []
        # The machine's web proxy is no way to the controller.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), _NoRedirects(), *secure)

    def call(self, method: str, route: str, body: Any = None, **query: object) -> Any:
        given = urlencode({name: value for name, value in query.items() if value is not None})
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(
            f"{self.url}/api/v1/{route}{given and '?'}{given}", data, self._headers, method=method
        )
        try:
            try:
                with self._opener.open(request, timeout=self._timeout) as response:
                    return json.load(response)
            except urllib.error.HTTPError as answer:
                with answer:
                    raise RefusedError(json.load(answer)["error"]) from None
        except (http.client.HTTPException, ValueError, LookupError, TypeError) as error:
            raise OSError(f"not a hybridsdn controller: {error}") from None

    def get(self, route: str, **query: object) -> Any:
        return self.call("GET", route, **query)

    def status(self) -> Any:
        return self.get("status")

    def reroutes(self) -> Any:
        return self.get("reroutes")

    def report(self, report: FlowReport) -> float | None:
        """Gives the bytes at which the controller wants to hear of a new flow at once, if it does."""
        answer = self.call("POST", "reports", encode_report(report))
        wanted = answer.get("onset_bytes") if isinstance(answer, dict) else None
        return wanted if isinstance(wanted, int | float) and wanted > 0 else None
