"""The leader is whoever holds a key in etcd, under a lease. The operator's orders are kept beside that key.

A leader's generation id is the revision at which it made the key, so each leader has a higher one than the last. When
etcd is restored from a snapshot or wiped, revisions go back and switches refuse them as stale. The leader then raises
the epoch, a number in etcd that forms the upper part of every generation id. Only the holder of the key can.
"""

import base64
import contextlib
import logging
import math
import os
import re
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from hybridsdn.config.sections import ClusterSection
from hybridsdn.control.events import Elected, OrdersRead, OrdersStored
from hybridsdn.control.messages import RaiseGeneration, StoreOrders
from hybridsdn.formats.orders import read_orders, write_orders
from hybridsdn.measure import clock
from hybridsdn.model.errors import UserError
from hybridsdn.model.orders import StoredOrders
from hybridsdn.runtime.etcd import Etcd, EtcdError, encoded
from hybridsdn.runtime.mailbox import Mailbox
from hybridsdn.supervisor import Part

log = logging.getLogger(__name__)

LOOK_EVERY = 0.25

_RENEWALS_A_LEASE = 6
_LONGEST_PAUSE = 1.0
_EPOCH = 2**40
"""More revisions than an etcd ever makes."""
_LAST_EPOCH = 2**22 - 1
_LAST_SERIAL = 2**63


class _Term(NamedTuple):
    """One leader's time in office, and the state of etcd beside it."""

    revision: int
    ours: bool
    epoch: int
    orders_revision: int

    @property
    def generation(self) -> int:
        return self.epoch * _EPOCH + self.revision


def _entry(response: Any) -> dict[str, Any]:
    """Empty for a key that is not there."""
    entry: dict[str, Any] = response["response_range"].get("kvs", [{}])[0]
    return entry


def _text(entry: dict[str, Any]) -> str:
    return base64.b64decode(entry.get("value", "")).decode(errors="replace")


def _number(entry: dict[str, Any], key: str, most: int) -> int:
    text = _text(entry).strip() or "0"
    if not re.fullmatch(r"[0-9]{1,19}", text) or int(text) > most:
        raise UserError(f"etcd's key {key} does not hold a number up to {most}")
    return int(text)


class Election:
    """Owns this controller's lease in etcd and the copy of the orders there, and posts who leads.

    It never reports a lease as lasting longer than etcd keeps it, so two controllers never both believe that they
    lead. It posts the stored orders before it posts that this controller leads, and etcd takes a write only from the
    holder of the key.
    """

    def __init__(
        self,
        settings: ClusterSection,
        post: Callable[[Elected | OrdersRead | OrdersStored], None],
        is_fit: Callable[[], bool],
    ) -> None:
        """`is_fit` says whether the controller is working, without which it must not keep the standby waiting."""
        self._is_fit = is_fit
        self._seconds = math.ceil(settings.lease)
        self._etcd = Etcd(settings, timeout=self._seconds / 3)
        self._servers = len(settings.etcd)
        self._key = encoded(settings.key)
        self._orders_key = f"{settings.key}/orders"
        self._serial_key = f"{settings.key}/serial"
        self._epoch_key = f"{settings.key}/epoch"
        self._post = post
        self._lease: str | None = None
        self._talking = threading.Lock()
        self._resigned = False
        self._wanted: Mailbox[StoreOrders] = Mailbox()
        self._refused_generation: int | None = None
        self._orders: StoredOrders = ()
        self._serial = 0
        """Rises with each write of the orders. It follows the time, so it rises even after etcd has lost its data."""
        self._orders_revision = 0
        """That of etcd's copy, when it was last looked at."""
        self._etcd_is_behind = False

    def store(self, request: StoreOrders) -> None:
        self._wanted.put(request)

    def raise_generation(self, request: RaiseGeneration) -> None:
        self._refused_generation = request.refused

    def _renew(self) -> None:
        call = self._etcd.call
        if self._lease is None or int(call("lease/keepalive", {"ID": self._lease})["result"].get("TTL", 0)) <= 0:
            self._lease = call("lease/grant", {"TTL": self._seconds})["ID"]

    def _claim(self) -> _Term:
        value = encoded(f"{socket.gethostname()}/{os.getpid()}")
        reads = [
            {"request_range": {"key": self._key}},
            {"request_range": {"key": encoded(self._epoch_key)}},
            {"request_range": {"key": encoded(self._orders_key), "keys_only": True}},
        ]
        claim = {
            "compare": [{"key": self._key, "target": "CREATE", "create_revision": 0}],
            "success": [{"request_put": {"key": self._key, "value": value, "lease": self._lease}}, *reads],
            "failure": reads,
        }
        holder, epoch, orders = map(_entry, self._etcd.call("kv/txn", claim)["responses"][-len(reads) :])
        return _Term(
            revision=int(holder["create_revision"]),
            ours=holder.get("lease") == self._lease,
            epoch=_number(epoch, self._epoch_key, _LAST_EPOCH),
            orders_revision=int(orders.get("mod_revision", 0)),
        )

    def _put(self, values: dict[str, str]) -> int:
        """Returns the revision that it made."""
        write = {
            "compare": [{"key": self._key, "target": "LEASE", "lease": self._lease}],
            "success": [{"request_put": {"key": encoded(key), "value": encoded(text)}} for key, text in values.items()],
        }
        answer = self._etcd.call("kv/txn", write)
        if not answer.get("succeeded"):
            raise EtcdError("this controller no longer holds the lease")
        return int(answer["header"]["revision"])

    def _read_orders(self, term: _Term) -> None:
        """Take them if another leader has written them, unless they are older than ours, as a snapshot's are."""
        if term.orders_revision == self._orders_revision:
            return
        # What was written in our own term is ours: a write whose answer was lost.
        if not term.orders_revision or (term.ours and term.orders_revision > term.revision):
            self._orders_revision = term.orders_revision
            self._etcd_is_behind = True
            return
        reads = [{"request_range": {"key": encoded(key)}} for key in (self._orders_key, self._serial_key)]
        orders, serial = map(_entry, self._etcd.call("kv/txn", {"success": reads})["responses"])
        try:
            found = _number(serial, self._serial_key, _LAST_SERIAL)
            self._etcd_is_behind = not orders or found < self._serial
            if not self._etcd_is_behind:
                self._orders = read_orders(_text(orders), f"etcd's key {self._orders_key}")
                self._serial = found
                self._post(OrdersRead(self._orders))
        except UserError as error:
            self._give_up_lease()
            raise UserError(f"{error}; this controller cannot lead until that key is mended or deleted") from None
        self._orders_revision = int(orders.get("mod_revision", 0))

    def _write_orders(self, term: _Term) -> None:
        request = self._wanted.latest(0)
        if request and (not term.ours or request.generation != term.generation):
            # The core asks again if it leads again, and by then it has heard of any later leader's orders.
            self._wanted.done()
            request = None
        wanted = request.stored if request else self._orders
        if term.ours and (wanted != self._orders or self._etcd_is_behind):
            serial = max(self._serial + 1, time.time_ns() // 1000)
            self._orders_revision = self._put({self._orders_key: write_orders(wanted), self._serial_key: str(serial)})
            self._orders = wanted
            self._serial = serial
            self._etcd_is_behind = False
        if request:
            self._wanted.done()
            self._post(OrdersStored(wanted))

    def _campaign(self) -> _Term:
        # The lease is counted from before it was asked for, so it ends here no later than in etcd.
        asked = clock.now()
        self._renew()
        term = self._claim()
        if term.ours and term.generation == self._refused_generation and term.epoch < _LAST_EPOCH:
            # Doubling passes any earlier epoch in a few tries.
            term = term._replace(epoch=min(2 * term.epoch + 1, _LAST_EPOCH))
            self._put({self._epoch_key: str(term.epoch)})
            log.warning("switches have followed a later generation than etcd's, so the epoch is now %d", term.epoch)
        self._read_orders(term)
        self._post(Elected(term.generation, asked + self._seconds if term.ours else 0.0))
        self._write_orders(term)
        return term

    def step(self, part: Part) -> None:
        """Renew or seek the lease, bring the orders up to date, and wait for the next turn."""
        part.beat(self._seconds * self._servers)
        with self._talking:
            if self._resigned:
                return
            if not self._is_fit():
                self._give_up_lease()
                raise UserError("this controller leaves the lease to another while its core is stalled")
            try:
                term = self._campaign()
            except EtcdError as error:
                if self._wanted.latest(0):
                    self._post(OrdersStored(None))
                raise UserError(f"{error}; without etcd no controller leads, and no order is stored") from None
        self._wanted.latest(min(self._seconds / _RENEWALS_A_LEASE, _LONGEST_PAUSE) if term.ours else LOOK_EVERY)

    def _give_up_lease(self) -> None:
        if lease := self._lease:
            self._lease = None
            self._post(Elected(None, 0.0))
            with contextlib.suppress(EtcdError):
                self._etcd.call("lease/revoke", {"ID": lease})

    def close(self) -> None:
        """Let the standby take over at once. If a call to etcd hangs, the lease is left to run out."""
        self._resigned = True
        if self._talking.acquire(timeout=_LONGEST_PAUSE):
            try:
                self._give_up_lease()
            finally:
                self._talking.release()
