import http.client
import json
import re
import socket
import sys
from email.message import Message
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hybridsdn.config.sections import HttpSection
from hybridsdn.web.access import Access, Refusal
from hybridsdn.web.client import Client, RefusedError
from hybridsdn.web.routes import ROUTES
from tests.model.served import served
from tests.outside import ODD_NAME, certificates, run, tool

ROOT = Path(__file__).parents[2]
TOKEN = "0123456789abcdef"


def request(port, route, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, route, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_the_api_does_what_its_description_says(owner, tmp_path):
    options = ["--max-examples", "15", "--seed", "1", "--generation-database", "none"]
    (tmp_path / "schemathesis.toml").write_text("""
        # Addresses must parse and be of one family, which a schema cannot say.
        checks.positive_data_acceptance.enabled = false
        # Monitors may give numbers as text.
        [[operations]]
        include-path = "/api/v1/reports"
        checks.negative_data_rejection.enabled = false
    """)
    done = run(
        "run",
        f"{owner.url}/api/v1/openapi.json",
        *options,
        command=[Path(sys.executable).with_name("st")],
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stdout[-6000:]
    assert f"Tested: {sum(map(len, ROUTES.values()))}" in done.stdout


def test_the_manual_names_every_route():
    manual = (ROOT / "docs/api.md").read_text()
    assert [
        (method, path)
        for path in ROUTES
        for method in ROUTES[path]
        if f"{method} {path.removeprefix('/api/v1/')}`" not in manual
    ] == []


def test_the_network_and_its_flows(owner):
    client = Client(owner.url)
    (moved,) = [flow for flow in client.get("flows") if flow["moved"]]
    assert (moved["flow"]["src"], moved["rules_at"]) == (owner.moved.sender.ip, ["s1"])
    assert {moved["path"][1], moved["default_path"][1]} == {ODD_NAME, "s6"}
    leaf = client.get("topology")["switches"][0]
    assert (leaf["hosts"], leaf["reroute_rules"], leaf["rule_budget"], leaf["rules"]) == (
        2,
        1,
        1000,
        len(client.get("rules", switch="s1")),
    )
    (rule,) = [rule for rule in client.get("rules") if rule["kind"] == "reroute"]
    assert (rule["switch"], rule["match"]["udp_dst"]) == ("s1", 5000)
    assert client.get("hosts")[0]["addresses"] == ["10.0.0.1"]
    *_, last = events = client.get("events")
    assert "moves to s1" in last["message"] and client.get("events", after=events[-2]["id"]) == [last]
    assert max(sample["measured"] for sample in client.get("history")) == pytest.approx(0.9, abs=0.01)


def test_orders(owner):
    client, flow = Client(owner.url), Client(owner.url).reroutes()[0]
    assert client.call("POST", "optimizer/pause")["paused"] and not client.call("POST", "optimizer/resume")["paused"]
    assert client.call("POST", "pins", {"flow": flow["flow"]})[0]["path"] == flow["path"]
    assert client.call("DELETE", "pins", **flow["flow"]) == []
    with pytest.raises(RefusedError, match="is not pinned"):
        client.call("DELETE", "pins", **flow["flow"])
    with pytest.raises(RefusedError, match="no such link"):
        client.call("POST", "drains", {"switch": "s1", "neighbour": "s2"})


def test_metrics_pass_promtool_and_keep_names_as_text(owner):
    text = request(owner.port, "/metrics")[1]
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert ODD_NAME in {sample.labels.get("switch") for sample in samples}
    checked = run("check", "metrics", command=[tool("promtool")], input=text)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")

    names = {line.split()[2] for line in text.splitlines() if line.startswith("# TYPE")}
    for path in ("deploy/prometheus/alerts.yml", "deploy/grafana/hybridsdn.json"):
        used = set(re.findall(r"hybridsdn_\w+", (ROOT / path).read_text()))
        assert used and used <= names


def test_the_alerts_fire_and_the_grafana_queries_parse(tmp_path):
    promtool = [tool("promtool")]
    assert run("test", "rules", Path(__file__).with_name("alerts_test.yml"), command=promtool).returncode == 0
    panels = json.loads((ROOT / "deploy/grafana/hybridsdn.json").read_text())["panels"]
    queries = [target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel["targets"]]
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "grafana", "rules": rules}]}))
    assert f"SUCCESS: {len(queries)} rules" in run("check", "rules", tmp_path / "rules.yml", command=promtool).stdout


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "localhost:9"}, 200),
        ({"Host": "[::1]:8080"}, 200),
        ({"Host": "example.test"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Host": "127.0.0.1.example.test"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ({"Host": "localhost:9", "Origin": "http://localhost:10"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_foreign_hosts_and_origins_are_refused(owner, headers, code):
    assert request(owner.port, "/api/v1/optimizer/pause", "POST", **headers)[0] == code
    assert owner.net.status.paused == (code == 200)


def test_beyond_loopback_a_token_is_needed():
    def outcome(settings, **headers):
        message = Message()
        for name, value in headers.items():
            message[name] = value
        try:
            return Access(HttpSection(host="0.0.0.0", **settings)).check("192.0.2.9", message, public=False)
        except Refusal as refusal:
            return refusal.code

    shown = {"Authorization": f"Bearer {TOKEN}"}
    assert outcome({}) == outcome({}, **shown) == 403
    assert outcome({"token": TOKEN}) == outcome({"token": TOKEN}, Authorization="Bearer é") == 401
    assert outcome({"token": TOKEN}, Host="192.0.2.1:8080", **shown) is None
    assert outcome({"token": TOKEN}, Host="te.example.test", **shown) == 403
    assert outcome({"token": TOKEN, "names": "TE.example.test"}, Host="te.example.test", **shown) is None


def test_tls_and_the_token_cover_reports_too_and_a_silent_caller_holds_nobody_up(owner, tmp_path, monkeypatch):
    (tls,) = certificates(tmp_path, "authority", "controller")
    (other,) = certificates(tmp_path, "stranger", "other")
    report = {"source": "x", "seconds": 1, "flows": []}
    with served(owner.net, token=TOKEN, tls=tls) as secure, socket.create_connection(("127.0.0.1", secure.port)):
        answer = Client(secure.url, settings=HttpSection(token=TOKEN, tls=tls)).call("POST", "reports", report)
        assert answer["flows"] == 0
        with pytest.raises(RefusedError, match="token"):
            Client(secure.url, settings=HttpSection(tls=tls)).call("POST", "reports", report)
        with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            Client(secure.url, settings=HttpSection(token=TOKEN, tls=other)).status()
        monkeypatch.setenv("HYBRIDSDN_TOKEN", TOKEN)
        assert Client(secure.url, settings=HttpSection(tls={"certificate": tls["certificate"]})).status()["ready"]
