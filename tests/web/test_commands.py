"""The operator's commands, against a model network."""

import json

import pytest
from typer.testing import CliRunner

from hybridsdn.cli.main import app
from hybridsdn.model.errors import UserError
from hybridsdn.model.hosts import Port
from hybridsdn.rules.matches import match
from hybridsdn.rules.rule import Kind, Rule
from tests.outside import ODD_NAME, certificates


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def ask(owner):
    return lambda *arguments: command(*arguments, "--controller", owner.url)


def test_status_fails_while_a_link_is_down(owner, ask):
    shown = ask("status")
    assert shown.exit_code == 0 and "healthy; bridged" in shown.stdout and "s1, 1 of 1000 reroute rules" in shown.stdout
    with owner.lock:
        owner.net.set_cable(Port(2, 1), up=False)
        owner.server.answers.clear()
    shown = ask("status")
    assert shown.exit_code == 1 and f"! the link between {ODD_NAME} and s2 is down" in shown.stdout


def test_trace_shows_each_rule_and_the_reason_and_finds_a_foreign_rule(owner, ask):
    sender, receiver = owner.moved.sender, owner.moved.receiver
    shown = ask("trace", sender.mac, f"{receiver.ip}:5000")
    assert (
        shown.exit_code == 0
        and "with rules at s1" in shown.stdout
        and "the plan takes the busiest link" in shown.stdout
    )
    assert "table 2, priority 400 [" in shown.stdout and shown.stdout.endswith("delivered at s4: left by port 3\n")
    with owner.lock:
        owner.net.switches[4].add_by_hand(
            Rule(Kind.SETUP, 0, 2000, match(eth_type=0x800, ip_proto=6, tcp_dst=22)), cookie=7
        )
    assert ask("trace", sender.ip, f"{receiver.ip}:23").exit_code == 0
    found = json.loads(ask("trace", sender.ip, f"{receiver.ip}:22", "--json").stdout)
    assert not found["arrives"] and "(not ours, cookie 0x7)" in found["hops"][-1]
    with pytest.raises(UserError, match="'nowhere' is not an address"):
        ask("trace", "nowhere", receiver.ip)


def test_drain_does_not_call_a_switch_safe_if_the_order_is_not_stored(ask, owner):
    owner.net.store_works = False
    done = ask("drain", "s6")
    assert done.stdout.startswith("s6: drained, but NOT stored") and "orders are not stored" in done.stderr


def test_drain_waits_and_says_when_traffic_has_no_other_way(ask):
    assert ask("drain", "s6").stdout == "s6: drained, and safe to work on\n"
    refused = ask("drain", ODD_NAME, "s1")
    assert refused.exit_code == 1 and "NOT drained" in refused.stdout
    ask("drain", "s1", ODD_NAME, "--undo")
    assert ask("drain", "s6", "--undo").stdout == "Nothing is drained\n"


def test_a_snapshot_is_planned_with_and_without_a_link(ask, tmp_path):
    saved = json.loads(ask("snapshot", tmp_path, "--json").stdout)

    def plan(*options):
        return json.loads(command("plan", saved["network"], saved["traffic"], "--json", *options).stdout)

    assert plan()["max_utilization"] == pytest.approx(0.45, abs=0.01)
    assert plan("--fail", f"s1,{ODD_NAME}")["max_utilization"] == pytest.approx(0.9, abs=0.01)
    assert len(plan("--fail", "s6", "--fail", f"{ODD_NAME},s4")["unroutable"]) == 2
    with pytest.raises(UserError, match="is there already"):
        ask("snapshot", tmp_path)


def test_check_reads_certificates_beside_the_file_and_warns(tmp_path):
    certificates(tmp_path, "ca", "one", "two")
    file = tmp_path / "config.yaml"
    file.write_text("openflow: {host: 0.0.0.0}")
    assert "warning: OpenFlow listens beyond loopback with no TLS" in command("check", file).stdout
    file.write_text("openflow: {host: 0.0.0.0, tls: {key: one.key, certificate: one.pem, ca: ca.pem}}")
    assert command("check", file).stdout == f"{file} is valid: bridged\n"
    file.write_text(file.read_text().replace("one.key", "two.key"))
    with pytest.raises(UserError, match="the key is not the certificate's"):
        command("check", file)
