"""The collectors of a running controller, over UDP on loopback."""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from hybridsdn.lab.sandbox import wait_until
from hybridsdn.runtime.launcher import has_ryu
from hybridsdn.web.client import Client
from tests.cli.test_commands import free_ports
from tests.measure.datagrams import raw_header, sample, sflow
from tests.model.host import ModelHost


def udp_socket():
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind(("127.0.0.1", 0))
    return bound


def collector_process(parent):
    for child in itertools.chain(
        *(path.read_text().split() for path in Path(f"/proc/{parent}/task").glob("*/children"))
    ):
        if b"export" in Path(f"/proc/{child}/cmdline").read_bytes():
            return int(child)
    return None


@pytest.mark.parametrize("runtime", ["ryu", "os-ken"])
def test_a_taken_port_bad_datagrams_and_a_dead_process_are_survived(tmp_path, runtime):
    if runtime == "ryu" and not has_ryu():
        pytest.skip("Ryu needs Python 3.10 or 3.11")
    (openflow, http), taken, sender, numbers = free_ports(), udp_socket(), udp_socket(), itertools.count()
    address, client = taken.getsockname(), Client(f"http://127.0.0.1:{http}")
    settings = {"period": "200ms", "openflow": {"port": openflow}, "http": {"port": http}}
    settings["collectors"] = {"sflow_port": address[1], "netflow_port": "off"}
    (tmp_path / "config").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "hybridsdn", "run", "--config", tmp_path / "config", "--runtime", runtime]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)

    def state_after(name, datagram=None):
        if datagram:
            sender.sendto(datagram, address)
        with contextlib.suppress(OSError):
            return {source["name"]: source["state"] for source in client.status()["sources"]}.get(name)
        return None

    def export():
        datagram = sflow(sample(raw_header(ModelHost(1).to(ModelHost(2)))), sequence=next(numbers))
        return state_after("sflow 192.0.2.1/0", datagram) == "healthy"

    try:
        wait_until(lambda: state_after("sflow collector") == "not_listening", "word of the taken port")
        taken.close()
        wait_until(lambda: state_after("sender 127.0.0.1", b"\0\0\0\5") == "malformed", "word of the bad datagram")
        wait_until(export, "the exporter")
        wait_until(lambda: state_after("sflow 192.0.2.1/0") == "silent", "its silence")
        os.kill(collector_process(process.pid), signal.SIGKILL)
        wait_until(export, "a new process")
        assert {"malformed", "decoded"} <= client.status()["datagrams"].keys()
    finally:
        process.kill()
        log = process.communicate(timeout=30)[1]
        sender.close()
    assert "Traceback" not in log and "is replaced" in log
