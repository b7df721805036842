"""A client of the HTTP API."""

import http.client
import json
import urllib.request
from typing import Any

from hybridsdn.model.flows import FlowReport
from hybridsdn.web.reports import encode_report


class Client:
    """Every failure is an OSError."""

    def __init__(self, url: str, timeout: float = 5.0) -> None:
        self.url = url.rstrip("/")
        self._timeout = timeout
        # The machine's web proxy is no way to the controller.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def _call(self, route: str, body: bytes | None = None) -> Any:
        request = urllib.request.Request(f"{self.url}/api/v1/{route}", body, {"Content-Type": "application/json"})
        try:
            with self._opener.open(request, timeout=self._timeout) as response:
                return json.load(response)
        except (http.client.HTTPException, ValueError) as error:
            raise OSError(f"not a hybridsdn controller: {error}") from None

    def status(self) -> Any:
        return self._call("status")

    def reroutes(self) -> Any:
        return self._call("reroutes")

    def tables(self) -> Any:
        return self._call("tables")

    def report(self, report: FlowReport) -> None:
        self._call("reports", encode_report(report))
