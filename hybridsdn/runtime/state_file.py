"""Keeps the operator's orders in a file, for a controller that has no etcd."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO

from hybridsdn.config.schema import STATE_VARIABLE
from hybridsdn.control.events import OrdersRead, OrdersStored
from hybridsdn.control.messages import StoreOrders
from hybridsdn.formats.orders import MAX_BYTES, read_orders, write_orders
from hybridsdn.formats.text import read_text
from hybridsdn.model.errors import UserError
from hybridsdn.model.orders import StoredOrders
from hybridsdn.runtime.mailbox import Mailbox
from hybridsdn.supervisor import Part

log = logging.getLogger(__name__)


def default_path(openflow_port: int) -> Path:
    """The port tells two controllers on one machine apart."""
    # systemd may list several.
    folder = os.environ.get(STATE_VARIABLE, "").partition(":")[0]
    if not folder:
        folder = os.path.join(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "hybridsdn")
    return Path(folder, f"orders-{openflow_port}.json")


class StateFile:
    """Owns the file, under a lock that keeps a second controller from writing it.

    The file is replaced whole, so a crash or a full disk leaves the old orders or the new. A write that fails is tried
    again until it succeeds.
    """

    def __init__(self, path: Path, post: Callable[[OrdersRead | OrdersStored], None]) -> None:
        """Posts what the file holds. Raises UserError if that cannot be read: to start without would undo drains."""
        self._path = Path(os.path.realpath(path))
        self._post = post
        self._wanted: Mailbox[StoreOrders] = Mailbox()
        self._lock: IO[bytes] | None = None
        self._taken = False
        """Whether another controller had the file. Its orders are then never read or written over."""
        try:
            self._take_lock()
        except OSError as error:
            log.warning("%s", self._complaint(error))
        self._written = self._read()
        post(OrdersRead(self._written))

    def _take_lock(self) -> None:
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            raise OSError("it is not a regular file")
        if not self._lock and not self._taken:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            lock = self._path.with_name(f"{self._path.name}.lock").open("ab")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._lock = lock
            except BlockingIOError:
                self._taken = True
            finally:
                if not self._lock:
                    lock.close()
        if self._taken:
            raise OSError("another controller uses it")

    def _complaint(self, error: OSError) -> str:
        return f"orders cannot be stored in {self._path}: {error.strerror or error}; set 'state_file'"

    def _read(self) -> StoredOrders:
        if self._taken or not os.path.isfile(self._path):
            return ()
        try:
            return read_orders(read_text(self._path, MAX_BYTES), str(self._path))
        except UserError as error:
            raise UserError(f"{error}; mend it, or delete it to start with no drains, pins or pause") from None

    def _write(self, stored: StoredOrders) -> None:
        self._take_lock()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_name(f"{self._path.name}.new")
        with draft.open("w", encoding="utf-8") as file:
            file.write(write_orders(stored))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        # This carries the new name through a power cut. Not every file system can do it.
        with contextlib.suppress(OSError):
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def store(self, request: StoreOrders) -> None:
        self._wanted.put(request)

    def step(self, _: Part) -> None:
        if (request := self._wanted.latest(1.0)) is None:
            return
        try:
            if request.stored != self._written:
                self._write(request.stored)
        except OSError as error:
            self._post(OrdersStored(None))
            raise UserError(self._complaint(error)) from None
        self._written = request.stored
        self._wanted.done()
        self._post(OrdersStored(request.stored))

    def close(self) -> None:
        if self._lock:
            self._lock.close()
