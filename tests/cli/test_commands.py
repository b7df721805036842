"""The commands and the HTTP API, from outside and with no switches."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hybridsdn.lab import sandbox
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey, FlowReport, MeasuredFlow
from hybridsdn.runtime.launcher import APPS, has_ryu
from hybridsdn.web.client import Client, RefusedError
from tests.outside import HYBRIDSDN, run

needs_ryu = pytest.mark.skipif(not has_ryu(), reason="Ryu needs Python 3.10 or 3.11")


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


@pytest.fixture(scope="module", params=[pytest.param("ryu", marks=needs_ryu), "os-ken"])
def controller(request, tmp_path_factory):
    openflow, port = free_ports()
    config = tmp_path_factory.mktemp("controller") / "config.yaml"
    collectors = "collectors: {sflow_port: off, netflow_port: off}"
    config.write_text(f"period: 1min\nopenflow: {{port: {openflow}}}\nhttp: {{port: {port}}}\n{collectors}")
    arguments = ["run", "--config", config, "--runtime", request.param]
    log = config.with_name("log")
    with log.open("w") as output:
        process = subprocess.Popen(
            [*HYBRIDSDN, *arguments],
            stderr=output,
            # A shell starts background jobs with SIGINT ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
    try:
        wait_until(lambda: "status at" in log.read_text(), "the controller")
        Client(f"http://127.0.0.1:{port}", timeout=60).status()
        yield port, arguments, process
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    finally:
        process.kill()
    assert f"on {request.param}:" in log.read_text() and "Traceback" not in log.read_text()


def request(port, method, route, body=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, route, body, {"Content-Type": "application/json"} | headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_status_metrics_and_reports(controller):
    port = controller[0]
    client = Client(f"http://127.0.0.1:{port}")
    empty = {"ready": False, "switches": 0, "links": 0, "hosts": 0, "reroutes": 0, "monitors": 0}
    assert empty.items() <= client.status().items()
    client.report(FlowReport("test", 1.0, (MeasuredFlow(FlowKey("::1", "::2", 6, 1, 2), 5),)))
    metrics = text_string_to_metric_families(request(port, "GET", "/metrics")[1])
    assert {sample.name: sample.value for family in metrics for sample in family.samples}["hybridsdn_monitors"] == 1


def report(**flow):
    return json.dumps(
        {"source": "x", "seconds": 1, "flows": [{"src": "::1", "dst": "::2", "protocol": 6, "bytes": 1} | flow]}
    )


@pytest.mark.parametrize(
    ("method", "route", "body", "headers", "code", "message"),
    [
        ("GET", "/nothing", None, {}, 404, "/api/v1/status"),
        ("GET", "/api/v1/reports", None, {}, 405, "use POST"),
        ("POST", "/api/v1/reports", "{", {}, 400, "Invalid JSON"),
        ("POST", "/api/v1/reports", report(bytes=-1), {}, 400, "flows.0.bytes"),
        ("POST", "/api/v1/reports", report(dst="10.0.0.1"), {}, 400, "different address families"),
        ("POST", "/api/v1/reports", report(), {"Content-Type": "text/plain"}, 415, "application/json"),
        ("POST", "/api/v1/reports", None, {"Content-Length": "99999999"}, 413, "limit"),
    ],
)
def test_bad_requests(controller, method, route, body, headers, code, message):
    status, text = request(controller[0], method, route, body, **headers)
    assert status == code and message in json.loads(text)["error"]


def test_a_reload_by_signal_or_request_takes_a_good_file_and_keeps_the_old_one_for_a_bad(controller):
    port, (_, _, config, *_), process = controller
    client, good = Client(f"http://127.0.0.1:{port}"), config.read_text()
    config.write_text(f"{good}\nadvisory: true\nlog: {{format: json}}")
    process.send_signal(signal.SIGHUP)
    last = wait_until(
        lambda: [line for line in config.with_name("log").read_text().split("\n")[:-1] if "reloaded" in line],
        "the reload",
    )
    assert json.loads(last[0])["message"] == "reloaded: advisory, log changed"
    for bad, message in (("perod: 2s", "did you mean 'period'"), ("mode: routed", "only change with a restart")):
        config.write_text(f"{good}\n{bad}")
        with pytest.raises(RefusedError, match=message):
            client.call("POST", "reload")
        assert client.status()["advisory"]
    config.write_text(good)
    assert client.call("POST", "reload") == {"changed": ["advisory", "log"]}


def test_the_doctor_finds_a_running_controller_and_a_port_that_is_taken(controller, tmp_path):
    findings = json.loads(run("doctor", "--json", "--config", controller[1][2]).stdout)
    assert {finding["what"]: finding["state"] for finding in findings}["Controller"] == "ok"
    (tmp_path / "other.yaml").write_text(f"openflow: {{port: {controller[0]}}}\nhttp: {{port: {free_ports()[0]}}}")
    done = run("doctor", "--config", tmp_path / "other.yaml", env=os.environ | {"COLUMNS": "200"})
    assert done.returncode == 1 and f"port {controller[0]}: Address already in use" in done.stdout


def test_a_second_controller_is_told_that_the_port_is_taken(controller):
    done = run(*controller[1])
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("hybridsdn: cannot listen for OpenFlow on 127.0.0.1")


@needs_ryu
def test_a_config_mistake_stops_ryu_manager_with_one_line(tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text("perod: 1s")
    done = run(
        *APPS, command=[sys.executable, "-m", "ryu.cmd.manager"], env=os.environ | {"HYBRIDSDN_CONFIG": str(config)}
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1] == f"hybridsdn: {config}:1: perod: unknown key; did you mean 'period'?"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--config", "missing.yaml"], "missing.yaml: cannot read it"),
        (["topology", "fat-tree:5", "--json"], "k must be even"),
        (["monitor", "--interface", "no-such-port"], "no interface is named 'no-such-port'"),
        (["monitor", "--interface", "lo", "--controller", "127.0.0.1"], "is not a URL"),
        (["monitor"], "either --interface NAME or --pcap FILE"),
        (["monitor", "--pcap", "missing.pcap"], "missing.pcap: cannot be read"),
        (["decode", "missing.dat"], "missing.dat: cannot be read"),
        (["demo", "--bandwidth", "4"], "did you mean 4Mbit?"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message):
    done = run(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert message in done.stderr


def test_missing_root_and_missing_tools_are_named(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(UserError, match="sudo"):
        sandbox.check_machine()
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(sandbox.shutil, "which", lambda tool, path: tool != "iperf3")
    with pytest.raises(UserError, match=r"^iperf3 not found; run: apt-get install iperf3$"):
        sandbox.check_machine()


def test_topology_as_json():
    network = json.loads(run("topology", "abilene", "--json").stdout)
    assert (len(network["switches"]), len(network["links"])) == (12, 30)
    link = {"name": "ATLAng>IPLSng", "source": "ATLAng", "target": "IPLSng", "capacity": 2.48e9, "weight": 587}
    assert link in network["links"]


def test_names_stay_text_in_tables(tmp_path):
    path = tmp_path / "odd.yaml"
    path.write_text("switches: ['[/red]', ':smile:']\nlinks: [['[/red]', ':smile:']]")
    shown = run("topology", path).stdout
    assert shown.count("[/red]") == shown.count(":smile:") == 2
