"""A function in a process of its own, with a channel to it.

It is a plain subprocess: multiprocessing would import ryu-manager again in the child.
"""

import contextlib
import importlib
import os
import pickle
import resource
import socket
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

BROKEN = (OSError, EOFError, pickle.UnpicklingError)
"""What a channel raises when its other end has died or does not answer."""

_EXIT_SECONDS = 5.0

# With -m, a module in the user's folder would shadow the libraries.
_START = f"""
import sys
sys.path = [folder for folder in sys.path if folder]
from {__name__} import run
run(*sys.argv[1:])
"""


def allow_many_files() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536), most))


class Channel:
    """Owns one end of the socket between a parent and its child, over which whole Python values pass."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._reader = connection.makefile("rb")

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, value: object, seconds: float | None = None) -> None:
        self._socket.settimeout(seconds)
        self._socket.sendall(pickle.dumps(value))

    def receive(self, seconds: float | None = None) -> Any:
        self._socket.settimeout(seconds)
        return pickle.load(self._reader)

    def close(self) -> None:
        self._reader.close()
        self._socket.close()


class Child:
    """Runs `serve(channel, *arguments)` of a module, until that returns or the channel breaks."""

    def __init__(self, module: str, arguments: Sequence[str], descriptors: Sequence[int] = ()) -> None:
        ours, theirs = socket.socketpair()
        self.channel = Channel(ours)
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.callback(self.channel.close)
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, module, str(theirs.fileno()), *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *descriptors],
                start_new_session=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            on_failure.pop_all()

    def close(self) -> None:
        self.process.kill()
        # A process that is stuck in the kernel cannot be killed.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_EXIT_SECONDS)
        self.channel.close()


def run(module: str, descriptor: str, *arguments: str) -> None:
    with contextlib.suppress(*BROKEN):
        importlib.import_module(module).serve(Channel(socket.socket(fileno=int(descriptor))), *arguments)
