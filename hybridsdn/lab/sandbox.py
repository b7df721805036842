"""A network namespace and a folder of the lab's own, so that it meets nothing else on the machine."""

import contextlib
import ctypes
import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from hybridsdn.config.schema import STATE_VARIABLE
from hybridsdn.lab.janitor import Janitor
from hybridsdn.model.errors import UserError
from hybridsdn.process import allow_many_files

_CLONE_NEWNET = 0x40000000
_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "ping": "iputils-ping",
    "iperf3": "iperf3",
}

Result = TypeVar("Result")


def _search_path() -> str:
    return f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"


def check_machine() -> None:
    if os.geteuid() != 0:
        raise UserError("the lab needs root to make network namespaces; run it with sudo")
    missing = {tool: package for tool, package in _PACKAGES.items() if not shutil.which(tool, path=_search_path())}
    if missing:
        raise UserError(f"{', '.join(missing)} not found; run: apt-get install {' '.join(missing.values())}")
    if importlib.util.find_spec("mininet") is None:
        raise UserError("the mininet module is not installed; install hybridsdn with its [lab] extra")


def wait_until(condition: Callable[[], Result | None], what: str, seconds: float = 60.0) -> Result:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise UserError(f"gave up after {seconds:g} s waiting for {what}")
        time.sleep(0.05)
    return result


class Sandbox:
    """Owns a lab's folder and the processes that it starts. None of them outlives it."""

    def __init__(self, folder: Path, janitor: Janitor) -> None:
        self.folder = folder
        self.janitor = janitor
        self.processes: list[subprocess.Popen[bytes]] = []

    def run(self, *command: object, stdin: str | None = None) -> str:
        words = list(map(str, command))
        try:
            done = subprocess.run(words, input=stdin or "", capture_output=True, text=True, timeout=300)
        except subprocess.TimeoutExpired:
            raise UserError(f"{words[0]} did not finish") from None
        if done.returncode:
            raise UserError(f"{' '.join(words[:4])} failed: {' '.join(done.stderr.split()) or done.returncode}")
        return done.stdout

    def start(
        self, name: str, command: Sequence[object], env: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        """Run a command until the lab ends. Its output is `log(name)`, and Ctrl-C does not reach it."""
        with (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(env or {})},
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def require_running(self, name: str, process: subprocess.Popen[bytes]) -> None:
        if process.poll() is not None:
            raise UserError(f"the {name} stopped: {(self.log(name).strip().splitlines() or ['no message'])[-1]}")


@contextlib.contextmanager
def environment(**values: str) -> Iterator[None]:
    """Mininet's shells and commands can only be given variables through this process's own."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextlib.contextmanager
def network_namespace(pid: int | None = None) -> Iterator[None]:
    """The calling thread enters that of a process, or a new one."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open(_OWN_NAMESPACE) as outside, open(f"/proc/{pid}/ns/net" if pid else os.devnull) as theirs:
        if libc.setns(theirs.fileno(), _CLONE_NEWNET) if pid else libc.unshare(_CLONE_NEWNET):
            cause = os.strerror(ctypes.get_errno())
            raise UserError(f"cannot make a network namespace: {cause}; a container must be privileged")
        try:
            yield
        finally:
            libc.setns(outside.fileno(), _CLONE_NEWNET)


@contextlib.contextmanager
def sandbox() -> Iterator[Sandbox]:
    """While it is open, the calling thread and all that it starts are in the new namespace."""
    check_machine()
    # Each Mininet node takes a pseudo-terminal, and each switch port a socket.
    allow_many_files()
    # The paths of sockets must be short, so this is not under TMPDIR.
    folder = Path(tempfile.mkdtemp(prefix="hybridsdn-lab-", dir="/tmp"))
    box = Sandbox(folder, Janitor(folder))
    try:
        # A controller in the lab keeps its orders here, so that it neither meets nor leaves any others.
        with environment(PATH=_search_path(), **{STATE_VARIABLE: str(folder)}), network_namespace():
            box.janitor.adopt(_OWN_NAMESPACE)
            box.run("ip", "link", "set", "lo", "up")
            yield box
    finally:
        box.janitor.clean_up()
        for process in box.processes:
            process.kill()
            process.wait()
