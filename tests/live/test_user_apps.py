"""The example apps, and one that gives orders, beside the controller on stock Mininet."""

import re
from pathlib import Path

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.traffic import Transfers
from hybridsdn.web.client import Client
from tests.live.own_network import UnderHybridSDN
from tests.live.tools import Tap, ofctl, ping

pytestmark = pytest.mark.live

EXAMPLES = Path(__file__).parents[2] / "examples"
# Written for os-ken, while the examples are written for Ryu. It takes meter 1, and asks for something impossible.
ORDERS = """
from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from hybridsdn import events

class Stats(app_manager.OSKenApp):
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event):
        switch, parser = event.datapath, event.datapath.ofproto_parser
        switch.send_msg(parser.OFPMeterMod(switch, meter_id=1, bands=[parser.OFPMeterBandDrop(777)]))

    @set_ev_cls(events.EventElephant)
    def elephant(self, event):
        flow = event.elephant.flow
        if flow.src != "10.0.0.1" or not flow.protocol:
            return
        other = [event.elephant.path[0], ({"s3", "s4"} - {event.elephant.path[1]}).pop(), event.elephant.path[2]]
        for request in (
            events.PinRequest(flow, ["nowhere"]),
            events.PinRequest({"src": "junk"}),
            events.PinRequest(flow, other),
            events.DrainRequest("s1", port=1),
            events.UndrainRequest("s1", port=1),
        ):
            self.logger.info("answer: %s", self.send_request(request).error)
        self.flow = flow

    @set_ev_cls(events.EventLinkDown)
    def link_down(self, event):
        request = events.UnpinRequest(self.flow)
        self.send_event(request.dst, request)

    @set_ev_cls(events.Reply)
    def reply(self, reply):
        self.logger.info("later answer to %s: %s", type(reply.request).__name__, reply.error)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def blunder(self, event):
        switch = event.msg.datapath
        switch.send_msg(switch.ofproto_parser.OFPGroupMod(switch, switch.ofproto.OFPGC_MODIFY, group_id=99))

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def error(self, event):
        self.logger.info("switch error %d", event.msg.type)
"""


@pytest.fixture(scope="module")
def lab(runtime, tmp_path_factory):
    orders = tmp_path_factory.mktemp("apps") / "orders.py"
    orders.write_text(ORDERS)
    options = {
        "runtime": runtime,
        "app": [EXAMPLES / "firewall.py", EXAMPLES / "event_logger.py", orders],
        "port": 6633,
    }
    with open_lab(
        leaf_spine(2, 2, 2), kind=type("WithApps", (UnderHybridSDN,), {"controller_options": options})
    ) as lab:
        yield lab
        lab.net["c0"].stop()
        print(log := lab.box.log("controller"))
        assert "Traceback" not in log and f"on {runtime}:" in log


def logged(lab, pattern):
    return wait_until(lambda: re.findall(pattern, lab.box.log("controller")), pattern, 30)


def test_the_firewall_leaks_no_packet_of_hosts_known_or_new(lab):
    sender, near, far = (Tap(lab.net[name]) for name in ("h1", "h2", "h3"))
    blocked = [
        sender.to(receiver, port, v6, protocol)
        for receiver in (near, far)
        for port, protocol in ((23, 6), (69, 17))
        for v6 in (False, True)
    ]
    blocked.append(sender.broadcast(69))
    for _ in range(2):
        sender.send(*blocked * 5)
        assert ping(lab, "h1", near.ip) and ping(lab, "h1", far.ip)
    wait_until(lambda: len(logged(lab, f"blocked {sender.mac} on switch 1")) == 10 * len(blocked), "every attempt")
    for receiver in (near, far):
        sender.send(allowed := sender.to(receiver, 22))
        receiver.expect(allowed)
        assert not set(blocked).intersection(receiver.heard())


def test_apps_get_events_give_orders_and_keep_their_meters_and_errors(lab):
    client = Client(lab.net["c0"].url)
    assert len(logged(lab, r"link up: s\d port \d to s\d port \d")) == 4
    transfer = Transfers(lab, [("h1", "h3")], 60)
    logged(lab, f"host seen: {lab.net['h1'].MAC()} at s1 port 3")
    logged(lab, r"elephant: 10.0.0.1 to 10.0.0.3 at")
    (spine,) = set(logged(lab, r"reroute made: 10.0.0.1 to 10.0.0.3 over s1 (s\d) s2"))
    wait_until(lambda: len(logged(lab, "answer: (.*)")) >= 5, "the answers")
    unknown, junk, *taken = logged(lab, "answer: (.*)")[:5]
    assert "nowhere" in unknown and "flow.src" in junk and taken == ["None"] * 3
    assert [pin["path"] for pin in client.get("pins")] == [["s1", spine, "s2"]]

    lab.net.configLinkStatus("s1", spine, "down")
    logged(lab, f"link down: s1 port . to {spine} port")
    logged(lab, "reroute withdrawn: 10.0.0.1 to 10.0.0.3")
    logged(lab, "later answer to UnpinRequest: None")
    transfer.stop()
    logged(lab, "switch error 6")
    assert client.status()["switch_errors"] == 0 and "rate=777" in ofctl(lab, "dump-meters", "s1", "meter=1")

    assert ping(lab, "h4", "10.0.0.1")
    lab.net["h4"].intf().ifconfig("down")
    logged(lab, f"host gone: {lab.net['h4'].MAC()}")


def test_a_rule_that_ours_shadow_is_reported(lab):
    # These have Open vSwitch's own fields and actions. The loss of one of our rules brings the audit forward.
    ofctl(lab, "add-flow", "s1", "priority=5,table=4,ip,actions=learn(table=9,eth_dst=eth_src),resubmit(,9)")
    ofctl(lab, "add-flow", "s1", "priority=100,tcp,tp_dst=80,reg0=0,actions=drop")
    ofctl(lab, "--strict", "del-flows", "s1", "table=3,priority=0")
    (problem,) = logged(lab, "s1: another application's rule .*")
    assert "priority 100" in problem and "tcp_dst=80" in problem and "10000 or more in table 0" in problem
