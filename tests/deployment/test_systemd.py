"""The units of deploy/systemd, installed as the manual says in a container that boots systemd and has no network."""

import json
import signal
import subprocess
from pathlib import Path

import pytest

from hybridsdn.lab.sandbox import wait_until
from tests.deployment.tools import attempt, documented, require, run

pytestmark = pytest.mark.timeout(3600)

CONTROLLER, MONITOR = "hybridsdn", "hybridsdn-monitor@mirror0"
GOOD = "link_capacity: 4Mbit\n"
COMMANDS = [line.replace("sudo ", "") for line in documented("systemd")]
DOWNLOADING = [line for line in COMMANDS if "/opt/hybridsdn" in line]


class Machine:
    def __init__(self, init):
        self._enter = ["nsenter", f"--target={init}", "--all", "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec"]

    def attempt(self, command):
        return attempt(*self._enter, command)

    def run(self, command):
        return run(*self._enter, command)

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property={name} {unit}").strip()

    def configure(self, text):
        run(*self._enter, 'printf %s "$0" >/etc/hybridsdn/config.yaml', text)

    def status(self):
        done = self.attempt("/opt/hybridsdn/bin/hybridsdn status --json --config /etc/hybridsdn/config.yaml")
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def wait_for_journal(self, unit, text):
        wait_until(lambda: text in self.run(f"journalctl --unit={unit}"), f"'{text}' in the journal")


@pytest.fixture(scope="module")
def container(cache, debian, clone):
    """The words that start it. Packages are installed before the boot, while it has the machine's network."""
    require(systemd_nspawn="systemd-container")
    root = cache / "systemd"
    if not root.exists():
        run("cp", "--archive", debian, root)
    (clone / "net.yaml").write_text(GOOD)
    nspawn = ["systemd-nspawn", "--quiet", "--register=no", "--keep-unit", "-D", root, f"--bind={clone}:/clone"]
    packages = "apt-get install -y --no-install-recommends systemd python3-venv ca-certificates iproute2"
    script = "\n".join([f"command -v systemctl || {{ apt-get update; {packages}; }}", *DOWNLOADING])
    run(*nspawn, "--console=pipe", "--chdir=/clone", "sh", "-ec", script)
    return nspawn


@pytest.fixture(scope="module")
def booted(container):
    command = [*container, "--private-network", "--volatile=overlay", "--console=passive", "--boot"]
    process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL)

    def init():
        assert process.poll() is None
        for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
            if Path(f"/proc/{child}/root/run/systemd/private").exists():
                return child
        return None

    try:
        machine = Machine(wait_until(init, "systemd"))
        machine.attempt("systemctl is-system-running --wait")
        machine.run("ip link add mirror0 up type veth peer name switch0; ip link set switch0 up")
        machine.run("\n".join(["cd /clone", *(line for line in COMMANDS if line not in DOWNLOADING)]))
        yield machine
        assert "Traceback" not in machine.run("journalctl")
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait(120)


@pytest.fixture
def machine(booted):
    booted.configure(GOOD)
    booted.run(f"systemctl reset-failed; systemctl reload-or-restart {CONTROLLER}; systemctl start {MONITOR}")
    return booted


def test_the_monitor_reports_and_each_has_only_its_rights(machine):
    wait_until(lambda: machine.status()["monitors"] == 1, "the monitor's report")
    for unit, capabilities in ((CONTROLLER, 0), (MONITOR, 1 << 13)):
        process = machine.run(f"cat /proc/{machine.show(unit, 'MainPID')}/status")
        assert f"CapEff:\t{capabilities:016x}" in process and "Uid:\t0\t" not in process


def test_a_start_returns_only_when_the_controller_listens(machine):
    listeners = machine.run(f"systemctl restart {CONTROLLER}; ss -Hltn")
    assert ":6653 " in listeners and ":8080 " in listeners


def test_a_reload_is_done_when_it_returns_even_if_it_changes_the_token(machine):
    assert machine.attempt("test -e /bin/kill").returncode == 1
    machine.configure("advisory: true\nhttp: {token: a-token-for-this-test}\n")
    machine.run(f"systemctl reload {CONTROLLER}")
    assert machine.status()["advisory"]


@pytest.mark.parametrize(("text", "cause"), [("perod: 2s", "did you mean 'period'"), ("mode: routed", "restart")])
def test_a_refused_reload_fails_and_the_controller_goes_on(machine, text, cause):
    before = machine.show(CONTROLLER, "MainPID")
    machine.configure(text)
    assert machine.attempt(f"systemctl reload {CONTROLLER}").returncode != 0
    machine.wait_for_journal(CONTROLLER, cause)
    assert (machine.show(CONTROLLER, "ActiveState"), machine.show(CONTROLLER, "MainPID")) == ("active", before)


def test_sighups_during_the_start_do_not_stop_it(machine):
    machine.run(f"systemctl stop {CONTROLLER}; systemctl start --no-block {CONTROLLER}")

    def python_runs():
        pid = machine.show(CONTROLLER, "MainPID")
        return pid if "python" in machine.attempt(f"readlink /proc/{pid}/exe").stdout else None

    pid = wait_until(python_runs, "Python to start")
    assert machine.show(CONTROLLER, "ActiveState") == "activating"

    def active_after_a_sighup():
        machine.run(f"kill -HUP {pid}")
        return machine.show(CONTROLLER, "ActiveState") == "active"

    wait_until(active_after_a_sighup, "the controller")
    assert machine.show(CONTROLLER, "MainPID") == pid


@pytest.mark.parametrize("unit", [CONTROLLER, MONITOR])
def test_a_mistake_in_the_file_fails_the_start_once(machine, unit):
    machine.configure("link_capcity: 4Mbit\n")
    assert machine.attempt(f"systemctl restart {unit}").returncode != 0
    # A unit that is to be restarted would be "activating".
    assert (machine.show(unit, "ActiveState"), machine.show(unit, "ExecMainStatus")) == ("failed", "78")
    machine.wait_for_journal(unit, "did you mean 'link_capacity'")


def test_a_damaged_state_file_fails_the_start_once(machine):
    machine.run(f"systemctl stop {CONTROLLER}; echo damaged >/var/lib/hybridsdn/orders-6653.json")
    started = machine.attempt(f"systemctl start {CONTROLLER}")
    machine.run("rm /var/lib/hybridsdn/orders-6653.json")
    assert started.returncode != 0 and machine.show(CONTROLLER, "ActiveState") == "failed"


def test_a_killed_controller_is_restarted_with_its_orders(machine):
    pause = "from hybridsdn.web.client import Client; Client('http://127.0.0.1:8080').call('POST', 'optimizer/pause')"
    machine.run(f'/opt/hybridsdn/bin/python -c "{pause}"')
    wait_until(lambda: machine.attempt("test -s /var/lib/hybridsdn/orders-6653.json").returncode == 0, "the file")
    before = machine.show(CONTROLLER, "MainPID")
    machine.run(f"kill -KILL {before}")
    wait_until(lambda: machine.show(CONTROLLER, "MainPID") not in (before, "0"), "a new process")
    wait_until(lambda: machine.show(CONTROLLER, "ActiveState") == "active", "the controller")
    assert machine.status()["paused"]
    machine.run(f"systemctl reload {CONTROLLER}")
