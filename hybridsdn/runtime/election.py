"""The leader is whoever holds a key in etcd, under a lease. This speaks etcd's JSON gateway."""

import base64
import http.client
import json
import logging
import math
import os
import socket
import urllib.request
from collections.abc import Callable
from typing import Any

from hybridsdn.config.sections import ClusterSection
from hybridsdn.control.events import Elected
from hybridsdn.measure import clock
from hybridsdn.model.errors import UserError
from hybridsdn.openflow.framework import hub
from hybridsdn.supervisor import Part

log = logging.getLogger(__name__)

LOOK_EVERY = 0.25
_RENEWALS_A_LEASE = 6
_FAILURES = (OSError, http.client.HTTPException, ValueError, KeyError, TypeError)


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


class Election:
    """Owns this controller's lease in etcd, and posts who leads.

    It never reports a lease as lasting longer than etcd keeps it, so two controllers never both believe that they
    lead.
    """

    def __init__(self, settings: ClusterSection, post: Callable[[Elected], None]) -> None:
        self._servers = list(settings.etcd)
        self._key = _encoded(settings.key)
        self._seconds = math.ceil(settings.lease)
        self._post = post
        self._lease: str | None = None
        # The machine's web proxy is no way to etcd.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def _call(self, route: str, body: dict[str, Any]) -> Any:
        request = urllib.request.Request(f"{self._servers[0]}/v3/{route}", json.dumps(body).encode())
        with self._opener.open(request, timeout=self._seconds / 3) as response:
            return json.loads(response.readline(2**20))

    def _campaign(self) -> Elected:
        # The lease is counted from before it was asked for, so it ends here no later than in etcd.
        asked = clock.now()
        if self._lease is None or int(self._call("lease/keepalive", {"ID": self._lease})["result"].get("TTL", 0)) <= 0:
            self._lease = self._call("lease/grant", {"TTL": self._seconds})["ID"]
        value = _encoded(f"{socket.gethostname()}/{os.getpid()}")
        read = {"request_range": {"key": self._key}}
        claim = {
            "compare": [{"key": self._key, "target": "CREATE", "create_revision": 0}],
            "success": [{"request_put": {"key": self._key, "value": value, "lease": self._lease}}, read],
            "failure": [read],
        }
        (holder,) = self._call("kv/txn", claim)["responses"][-1]["response_range"]["kvs"]
        return Elected(
            int(holder["create_revision"]), asked + self._seconds if holder.get("lease") == self._lease else 0.0
        )

    def step(self, part: Part) -> None:
        part.beat(self._seconds * len(self._servers))
        for left in reversed(range(len(self._servers))):
            try:
                self._post(elected := self._campaign())
                break
            except _FAILURES as error:
                self._servers.append(self._servers.pop(0))
                if not left:
                    cause = getattr(error, "reason", None) or repr(error)
                    raise UserError(f"no answer from etcd: {cause}; no controller leads without it") from None
        hub.sleep(self._seconds / _RENEWALS_A_LEASE if elected.until else LOOK_EVERY)

    def resign(self) -> None:
        """Let the standby take over at once."""
        self._post(Elected(None, 0.0))
        try:
            self._call("lease/revoke", {"ID": self._lease})
        except _FAILURES:
            log.debug("the lease is left to run out")
