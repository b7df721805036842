"""What a service manager relies on. tests/deployment runs the same under a real systemd."""

import json
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.runtime.launcher import has_ryu
from hybridsdn.runtime.reload_socket import ReloadSocket, request_reload
from hybridsdn.web.client import Client
from tests.cli.test_commands import free_ports
from tests.outside import HYBRIDSDN, run


@pytest.fixture
def folder():
    # The paths of sockets must be short.
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        yield Path(name)


@pytest.fixture
def manager(folder, monkeypatch):
    """The socket on which systemd hears from its services."""
    monkeypatch.setenv("NOTIFY_SOCKET", str(folder / "notify"))
    monkeypatch.setenv("HYBRIDSDN_CONFIG", str(folder / "config.yaml"))
    monkeypatch.setenv("HYBRIDSDN_RELOAD_SOCKET", str(folder / "reload"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(os.environ["NOTIFY_SOCKET"])
        channel.settimeout(100)
        yield channel


def blocks_sighup(pid):
    mask = Path(f"/proc/{pid}/status").read_text().partition("SigBlk:")[2].split()[0]
    return int(mask, 16) >> (signal.SIGHUP - 1) & 1


@pytest.mark.parametrize("runtime", ["ryu", "os-ken"])
def test_an_early_sighup_waits_for_readiness_and_a_reload_gives_its_outcome(runtime, manager, folder):
    if runtime == "ryu" and not has_ryu():
        pytest.skip("Ryu needs Python 3.10 or 3.11")
    openflow, http = free_ports()
    config, log = folder / "config.yaml", folder / "log"
    text = (
        f"openflow: {{port: {openflow}}}\nhttp: {{port: {http}}}\ncollectors: {{sflow_port: off, netflow_port: off}}\n"
    )
    config.write_text(text)
    with log.open("w") as output:
        process = subprocess.Popen([*HYBRIDSDN, "run", "--runtime", runtime], stderr=output)
    try:
        wait_until(lambda: blocks_sighup(process.pid), "the command to begin")
        process.send_signal(signal.SIGHUP)
        assert manager.recv(100) == b"READY=1"
        client = Client(f"http://127.0.0.1:{http}", timeout=60)
        assert not client.status()["advisory"]
        wait_until(lambda: "reloaded: nothing changed" in log.read_text(), "the signal's reload")

        config.write_text(f"{text}advisory: true")
        assert json.loads(run("reload", "--json").stdout) == {"changed": ["advisory"]}
        config.write_text(f"{text}mode: routed")
        with pytest.raises(UserError, match=r"the old configuration stays.*mode"):
            request_reload(folder / "reload")
        assert client.status()["advisory"]
    finally:
        process.terminate()
        process.wait(30)
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        (["monitor", "--interface", "lo"], "perod: 1s", "did you mean 'period'?"),
        (["run"], "http: {tls: {key: no.key, certificate: no.pem}}", "no.key"),
    ],
)
def test_a_mistake_in_the_configuration_has_a_status_that_stops_restarts(command, text, cause, manager, folder):
    (folder / "config.yaml").write_text(text)
    done = run(*command)
    assert done.returncode == 78 and cause in done.stderr
    assert cause in manager.recv(2000).decode()


def test_the_reload_socket_replaces_a_stale_socket_and_no_other_file(folder):
    with pytest.raises(UserError, match="no answer from the controller"):
        request_reload(folder / "reload")
    for _ in range(2):
        ReloadSocket(folder / "reload", list)
    (folder / "notes").write_text("keep")
    with pytest.raises(UserError, match="cannot listen at"):
        ReloadSocket(folder / "notes", list)
    assert (folder / "notes").read_text() == "keep"
