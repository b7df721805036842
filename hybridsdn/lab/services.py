"""The controller and the monitor, run inside a lab as a user would run them."""

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from hybridsdn.config.schema import CONFIG_VARIABLE, Config
from hybridsdn.lab.network import Lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.web.client import Client

SOURCES = ("mirror", "sflow", "netflow", "ipfix")

_HYBRIDSDN = [sys.executable, "-m", "hybridsdn"]


class Services:
    """Owns one controller's configuration file, and its process and its monitor's, which end with the lab.

    Every wait fails at once, with the last line of the log, if one of those processes has stopped.
    """

    def __init__(self, lab: Lab, runtime: str, settings: dict[str, Any] | None = None, name: str = "") -> None:
        """`settings` are configuration keys, which win over the lab's own. `name` tells a second set apart."""
        self._lab = lab
        self._runtime = runtime
        self._prefix = f"{name}-" if name else ""
        self.config_file = lab.box.folder / f"{self._prefix}config.yaml"
        self.config_file.touch(0o600)
        self.values = lab.settings()
        self.write_config(**settings or {})
        self.client = Client(self.config.http.url, settings=self.config.http)
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def write_config(self, **settings: Any) -> None:
        self.values |= settings
        self.config = Config.model_validate(self.values)
        self.config_file.write_text(json.dumps(self.values, indent=1, ensure_ascii=False), encoding="utf-8")

    def _start(self, name: str, command: Sequence[str]) -> None:
        self.running[name] = self._lab.box.start(self._prefix + name, command, {CONFIG_VARIABLE: str(self.config_file)})

    def status(self) -> dict[str, Any]:
        """The controller's status, which is empty while it does not answer."""
        for name, process in self.running.items():
            self._lab.box.require_running(self._prefix + name, process)
        try:
            return dict(self.client.status())
        except OSError:
            return {}

    def start_controller(self, command: Sequence[str] = ()) -> None:
        self._start("controller", command or [*_HYBRIDSDN, "run", "--runtime", self._runtime])
        wait_until(self.status, "the controller to start")

    def connect_switches(self) -> None:
        """Returns once the controller has found the whole network and is ready."""
        self._lab.connect("127.0.0.1", self.config.openflow.port)
        self.wait_until_ready()

    def wait_until_ready(self, seconds: float = 60.0) -> None:
        network = self._lab.network
        self.wait_for(
            seconds, ready=True, switches=len(network.switches) - len(self._lab.legacy), links=len(network.links)
        )

    def wait_for(self, seconds: float = 60.0, /, **wanted: object) -> None:
        """Wait until the controller's status has these values."""
        try:
            wait_until(lambda: wanted.items() <= self.status().items(), f"the status {json.dumps(wanted)}", seconds)
        except UserError as error:
            raise UserError(f"{error}; it is {json.dumps(self.status())}") from None

    def start_monitor(self) -> None:
        self._start("monitor", [*_HYBRIDSDN, "monitor", *(f"--interface={name}" for name in self._lab.mirrors)])

    def start_source(self, source: str) -> None:
        """Start the monitor for 'mirror', or else have the switches export sflow, netflow or ipfix."""
        ports = self.config.collectors
        if source == "mirror":
            self.start_monitor()
        else:
            self._lab.export_flows(source, ports.sflow_port if source == "sflow" else ports.netflow_port)

    def log(self, name: str = "controller") -> str:
        return self._lab.box.log(self._prefix + name)

    def stop(self, name: str) -> None:
        process = self.running.pop(name)
        process.kill()
        process.wait()
