"""The controller and the monitor for a Mininet network of the user's own. `hybridsdn.mininet` starts this."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from hybridsdn.config.schema import Config
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.ovs.attach import Wanted, apply, controller_target, plan_attach
from hybridsdn.ovs.checks import datapath_id_faults
from hybridsdn.web.client import Client

_HYBRIDSDN = [sys.executable, "-m", "hybridsdn"]
_START_SECONDS = 120.0
_READY_SECONDS = 60.0
_STOP_SECONDS = 5.0


class MininetServices:
    """Owns the controller's and the monitor's processes, which write to one log. `close` ends both."""

    def __init__(self, config: Config, log: IO[bytes]) -> None:
        self._config = config
        self._log = log
        self._client = Client(config.http.url, settings=config.http)
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def _start(self, name: str, arguments: Sequence[str]) -> None:
        command = [*_HYBRIDSDN, *arguments]
        self._running[name] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log)

    def _logged(self) -> str:
        return Path(self._log.name).read_text(errors="replace")

    def _status(self) -> dict[str, Any]:
        """Empty while the controller does not answer."""
        for name, process in self._running.items():
            if process.poll() is not None:
                last = (self._logged().strip().splitlines() or ["no message"])[-1]
                raise UserError(f"the {name} stopped: {last.removeprefix('hybridsdn: ')}")
        try:
            return dict(self._client.status())
        except OSError:
            return {}

    def start_controller(self, options: Sequence[str]) -> dict[str, Any]:
        """Returns where it listens."""
        if self._status():
            raise UserError(f"a controller already runs at {self._client.url}; stop it, or use --controller remote")
        self._start("controller", ["run", *options])
        wait_until(self._status, "the controller to start", _START_SECONDS)
        protocol, _, endpoint = controller_target(self._config).partition(":")
        return {
            "protocol": protocol,
            "address": endpoint.rpartition(":")[0],
            "port": self._config.openflow.port,
            "url": self._config.http.url,
            "log": self._log.name,
        }

    def attach(self, bridges: Sequence[str], mirror: bool) -> list[str]:
        """Returns warnings."""
        if not bridges:
            return ["no switch is an Open vSwitch, so nothing shows the controller their traffic"]
        changes = plan_attach(bridges, Wanted(self._config, mirror=mirror))
        if fault := next(datapath_id_faults([change.bridge for change in changes]), None):
            raise UserError(fault.detail)
        apply(changes)
        if mirrors := [f"--interface={change.mirror_interface}" for change in changes if change.mirror_interface]:
            self._start("monitor", ["monitor", *mirrors])
        return []

    def wait_until_ready(self, switches: int, links: int) -> list[str]:
        """Returns warnings. A network that does not get ready is still the user's to look at."""
        wanted = {"ready": True, "switches": switches, "links": links}
        deadline = time.monotonic() + _READY_SECONDS
        while True:
            status = self._status()
            monitored = "monitor" not in self._running or status.get("monitors")
            if wanted.items() <= status.items() and monitored:
                return list(status["problems"])
            if time.monotonic() > deadline:
                found = f"{status.get('switches', 0)} of {switches} switches and {status.get('links', 0) // 2}"
                late = f"not ready after {_READY_SECONDS:g} s, with {found} of {links // 2} links"
                return [f"{late}; see {self._log.name}", *status.get("problems", [])]
            time.sleep(0.1)

    def close(self) -> None:
        for process in self._running.values():
            process.terminate()
        for process in self._running.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()
            process.wait()


def answer(**values: Any) -> None:
    os.write(sys.stdout.fileno(), f"{json.dumps(values)}\n".encode())


def serve(config: Config, run_options: Sequence[str], mirror: bool, log: IO[bytes]) -> None:
    """Answer once when the controller listens, and once to the line that describes the network. End with the input."""
    with contextlib.closing(MininetServices(config, log)) as services:
        answer(**services.start_controller(run_options))
        if line := sys.stdin.readline():
            network = json.loads(line)
            warnings = services.attach(network["bridges"], mirror)
            answer(warnings=warnings + services.wait_until_ready(network["switches"], network["links"]))
        sys.stdin.read()
