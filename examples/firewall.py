"""A firewall beside hybridsdn: it blocks some ports everywhere, and logs who tried them.

    hybridsdn run --app examples/firewall.py

It is an ordinary Ryu app. Its rules are in table 0, above all of hybridsdn's, so they see each packet first.
"""

from typing import Any

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.ofproto import ofproto_v1_3 as ofproto
from ryu.ofproto import ofproto_v1_3_parser as parser

from hybridsdn.events import ABOVE_OURS

COOKIE = 0xF1
"""Tells this app's packet-ins from the others, as every app hears all of them."""

BLOCKED = {
    "Telnet": {"ip_proto": 6, "tcp_dst": 23},
    "TFTP": {"ip_proto": 17, "udp_dst": 69},
}
IPV4, IPV6 = 0x0800, 0x86DD


class Firewall(app_manager.RyuApp):
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def install_rules(self, event: Any) -> None:
        datapath = event.msg.datapath
        to_controller = [parser.OFPActionOutput(ofproto.OFPP_CONTROLLER, ofproto.OFPCML_NO_BUFFER)]
        for fields in BLOCKED.values():
            for eth_type in (IPV4, IPV6):
                rule = parser.OFPFlowMod(
                    datapath,
                    cookie=COOKIE,
                    priority=ABOVE_OURS,
                    match=parser.OFPMatch(eth_type=eth_type, **fields),
                    instructions=[parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, to_controller)],
                )
                datapath.send_msg(rule)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def log_attempt(self, event: Any) -> None:
        """The packet is blocked because nobody sends it on."""
        message = event.msg
        if message.cookie == COOKIE:
            sender = bytes(message.data[6:12]).hex(":")
            self.logger.info("blocked %s on switch %d port %d", sender, message.datapath.id, message.match["in_port"])
