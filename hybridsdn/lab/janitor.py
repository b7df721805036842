"""A process that ends whatever runs in a lab's namespaces and removes its folder, however the lab ends.

The lab hands over each network namespace that it makes as a file descriptor. When the connection closes,
by the lab's choice or by its death, the janitor cleans up.
"""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

_PATIENCE = 10.0


class Janitor:
    """Owns the janitor's process. That ends only what runs in an adopted namespace, and does so even if we are killed.

    Start it outside the lab's namespaces.
    """

    def __init__(self, folder: Path) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-I", __file__, str(folder), str(os.getpid())]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)

    def adopt(self, namespace: str) -> None:
        with open(namespace) as file:
            socket.send_fds(self._socket, [b"."], [file.fileno()])

    def clean_up(self) -> None:
        self._socket.close()
        self._process.wait()


def _residents(namespaces: set[int]) -> set[int]:
    found = set()
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (entry / "ns/net").stat().st_ino in namespaces:
                found.add(int(entry.name))
    return found


def _serve(folder: str, owner: int) -> None:
    channel = socket.socket(fileno=0)
    # The descriptors stay open, so no other namespace can come to have one of these numbers.
    namespaces = set()
    while descriptors := socket.recv_fds(channel, 1, 1)[1]:
        namespaces.add(os.fstat(descriptors[0]).st_ino)
    namespaces.discard(os.stat("/proc/self/ns/net").st_ino)
    deadline = time.monotonic() + _PATIENCE
    while (pids := _residents(namespaces) - {owner}) and time.monotonic() < deadline:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.02)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
