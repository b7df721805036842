"""hybridsdn as a Mininet controller. docs/mininet.md describes it.

    net = Mininet(topo, controller=HybridSDN, link=TCLink)

`mn` often runs on another Python than hybridsdn. So this module imports only Mininet and the standard library,
and leaves the rest to the command `hybridsdn mininet-services`, with which it exchanges lines of JSON.
"""

from __future__ import annotations

import contextlib
import gc
import json
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mininet.log import info, output, warn
from mininet.net import Mininet
from mininet.node import Controller, OVSSwitch

__all__ = ["HybridSDN"]

_SOURCES = ("mirror", "sflow")
_STOP_SECONDS = 20


def find_command() -> str:
    """The hybridsdn command: of this Python, of the checkout that this file is in, or on the PATH."""
    checkout = Path(__file__).resolve().parent.parent
    for place in (Path(sys.executable).with_name("hybridsdn"), checkout / ".venv/bin/hybridsdn", "hybridsdn"):
        if found := shutil.which(str(place)):
            return found
    sys.exit("hybridsdn: the command is not installed; run mininet_scripts/setup.sh")


def _has_kernel_datapath() -> bool:
    types = subprocess.run(["ovs-vsctl", "get", "Open_vSwitch", ".", "datapath_types"], capture_output=True, text=True)
    if "netdev" in types.stdout and "system" not in types.stdout:
        return False
    # Asking for the module's netlink family loads it, if it can be loaded.
    question = ["genl", "ctrl", "get", "name", "ovs_datapath"]
    return not shutil.which("genl") or subprocess.run(question, capture_output=True).returncode == 0


class HybridSDN(Controller):
    """Runs the controller and its monitor from `start` to `stop`, and prepares the switches that are started with it.

    It owns one child process, which ends the others when this process ends, however that happens.
    """

    def __init__(
        self,
        name: str,
        config: str | Path | None = None,
        app: str | Path | Sequence[str | Path] = (),
        runtime: str = "os-ken",
        source: str = "mirror",
        log: str | Path | None = None,
        port: int | None = None,
        **params: Any,
    ) -> None:
        """`config`, `app` and `runtime` are those of `hybridsdn run`. In mn, + joins several apps."""
        if source not in _SOURCES:
            sys.exit(f"hybridsdn: source={source} is unknown; choose from {', '.join(_SOURCES)}")
        apps = str(app).split("+") if isinstance(app, (str, Path)) else list(app)
        given = {"config": config, "runtime": runtime, "source": source, "log": log, "openflow-port": port}
        self._options = [f"--{key}={value}" for key, value in given.items() if value]
        self._options += [f"--app={each}" for each in apps]
        self._services: subprocess.Popen[str] | None = None
        self._net: Any = None
        self._started: list[Any] = []
        """The switches that have started, with this controller or without."""
        self._own: list[Any] = []
        self._prepared = False
        self.url = ""
        """Of the dashboard and the API, once started."""
        super().__init__(name, port=port or 6653, **params)

    def checkListening(self) -> None:
        """Mininet's check needs telnet. The controller makes its own when it starts."""

    def start(self) -> None:
        if self._services:
            return
        # Mininet tells a controller neither its network nor that the switches are up.
        networks = (each for each in gc.get_objects() if issubclass(type(each), Mininet))
        self._net = next((net for net in networks if self in getattr(net, "controllers", ())), None)
        if self._net is None:
            sys.exit("hybridsdn: add the controller to its network first, with net.addController")
        self._services = subprocess.Popen(
            [find_command(), "mininet-services", *self._options],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # Ctrl-C at the Mininet prompt is for the command that runs there.
            start_new_session=True,
        )
        answer = self._answer()
        self.ip = answer["address"]
        self.port = answer["port"]
        self.protocol = answer["protocol"]
        self.url = answer["url"]
        info(f"(log in {answer['log']}) ")
        self._choose_datapath()
        self._follow_switches()

    def stop(self, *args: Any, **kwargs: Any) -> None:
        services, self._services = self._services, None
        if services:
            with contextlib.suppress(subprocess.TimeoutExpired):
                services.communicate(timeout=_STOP_SECONDS)
            services.kill()
            services.wait()
        self.terminate()

    def _give_up(self, cause: str) -> NoReturn:
        """An exception would have mn clean up the whole machine, other people's networks included."""
        self._net.stop()
        sys.exit(f"hybridsdn: {cause}")

    def _answer(self) -> dict[str, Any]:
        assert self._services and self._services.stdout
        line = self._services.stdout.readline()
        answer: dict[str, Any] = json.loads(line) if line else {"error": "it did not start; the cause is above"}
        if "error" in answer:
            self._give_up(answer["error"])
        return answer

    def _choose_datapath(self) -> None:
        in_kernel = [each for each in self._net.switches if isinstance(each, OVSSwitch) and each.datapath != "user"]
        if in_kernel and not _has_kernel_datapath():
            info("\n*** Open vSwitch has no kernel module here, so the switches use its userspace datapath")
            for switch in in_kernel:
                switch.datapath = "user"

    def _follow_switches(self) -> None:
        """Have `prepare` run once all switches are up, whether `net.start` starts them or the script does."""
        net = self._net
        for switch in net.switches:
            switch.start = self._noting_start(switch, switch.start)
        # Switches that start in a batch are up only when net.start comes to its last step, which is this wait.
        wait_connected, asked = net.waitConnected, net.waitConn

        def prepare_and_wait(*args: Any, **kwargs: Any) -> Any:
            net.waitConnected, net.waitConn = wait_connected, asked
            self.prepare()
            return wait_connected(*args, **kwargs) if asked else True

        if any(getattr(switch, "batch", False) for switch in net.switches):
            net.waitConnected = prepare_and_wait
            net.waitConn = asked or True

    def _noting_start(self, switch: Any, start: Callable[..., Any]) -> Callable[..., Any]:
        def start_and_note(controllers: Sequence[Any]) -> Any:
            result = start(controllers)
            self._started.append(switch)
            if self in controllers:
                self._own.append(switch)
            if all(each in self._started and not getattr(each, "batch", False) for each in self._net.switches):
                self.prepare()
            return result

        return start_and_note

    def prepare(self) -> None:
        """Attach the switches, start the monitor, and wait for the default routes. It is called for you."""
        if self._prepared or not self._services or not self._services.stdin:
            return
        self._prepared = True
        if any(getattr(switch, "datapath", "") == "user" for switch in self._own):
            self._turn_off_checksum_offload()
        cables = [link for link in self._net.links if link.intf1.node in self._own and link.intf2.node in self._own]
        network = {
            "bridges": [switch.name for switch in self._own if isinstance(switch, OVSSwitch)],
            "switches": len(self._own),
            "links": 2 * len(cables),
        }
        info("\n*** Waiting for hybridsdn's default routes\n")
        print(json.dumps(network), file=self._services.stdin, flush=True)
        for warning in self._answer()["warnings"]:
            warn(f"*** hybridsdn: {warning}\n")
        output(f"*** The hybridsdn dashboard is at {self.url}/\n")

    def _turn_off_checksum_offload(self) -> None:
        """The userspace datapath does not finish checksums, so TCP would hang."""
        if not shutil.which("ethtool"):
            warn("*** hybridsdn: install ethtool, or TCP will hang on the userspace datapath\n")
            return
        for host in self._net.hosts:
            for interface in host.intfNames():
                # The host's own shell may be busy with a command of the script's.
                host.pexec(["ethtool", "-K", interface, "tx", "off"])
