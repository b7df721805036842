"""Abilene live, routed or beside OSPF, with real matrices as UDP, against what `hybridsdn plan` predicts.

    python -m benchmarks.abilene AbileneTM [--modes routed ospf] [--matrices 1 500 1000] [--legacy NAME ...]

Needs root, and FRR for 'ospf'. Exits 1 if a measured maximum utilization is over 10% above the plan's.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.senders import max_utilization, udp_flows
from hybridsdn import api
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.routed import LABS
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import ping_all

BANDWIDTH = 8e6
LOAD = 0.9
"""Each matrix is scaled so that shortest paths have this maximum utilization."""
SETTLING, MEASURED = 8, 4
WITHIN = 0.1


def measure(mode: str, options: argparse.Namespace) -> bool:
    network, met = api.load_topology("abilene"), True
    legacy = {n for n, switch in enumerate(network.switches) if switch.name in options.legacy and mode == "ospf"}
    network = replace(
        network,
        switches=tuple(replace(it, rule_budget=0 if n in legacy else None) for n, it in enumerate(network.switches)),
    )
    traffic, fastest = api.load_traffic(options.traffic, network), max(link.capacity for link in network.links)
    with open_lab(network, BANDWIDTH, LABS[mode], legacy=legacy) as lab:
        for host in lab.hosts:
            # A router's customers send more than one link carries.
            for end in (host.defaultIntf().link.intf1, host.defaultIntf().link.intf2):
                lab.box.run(*lab.on(end.node.name), "tc", "qdisc", "delete", "dev", end, "root")
        settings = {"min_utilization": "10%", "min_gain": "3%", "host_link_capacity": f"{10 * BANDWIDTH:.0f}bit"}
        services = Services(lab, "os-ken", settings)
        services.start_controller()
        services.connect_switches()
        services.start_monitor()
        lost, _ = ping_all(lab)
        for matrix in options.matrices:
            planned = api.plan(network, traffic, matrix=matrix - 1).summary()
            scale = LOAD / planned["shortest_path_max_utilization"]
            rates = zip(
                traffic.source, traffic.target, traffic.rates[matrix - 1] * scale * BANDWIDTH / fastest, strict=True
            )
            services.client.call("POST", "optimizer/pause")
            services.wait_for(reroutes=0)
            with udp_flows(
                lab, [(f"h{a + 1}", f"h{b + 1}", rate) for a, b, rate in rates if a != b and rate], frame=800
            ):
                time.sleep(1)
                before = max_utilization(lab, 2)
                services.client.call("POST", "optimizer/resume")
                time.sleep(SETTLING)
                after, status = max_utilization(lab, MEASURED), services.status()
            predicted = scale * planned["max_utilization"]
            print(
                f"{mode}, matrix {matrix}: {before:.1%} on default routes, {after:.1%} after, {predicted:.1%} planned "
                f"({after / predicted - 1:+.1%}); {status['reroutes']} prefix pairs moved with "
                f"{status['reroute_rules']} rules; {lost} pings lost",
                flush=True,
            )
            met &= after <= (1 + WITHIN) * predicted and not lost
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traffic", type=Path)
    parser.add_argument("--modes", nargs="+", choices=["routed", "ospf"], default=["routed", "ospf"])
    parser.add_argument("--matrices", nargs="+", type=int, default=[1, 500, 1000, 1500])
    parser.add_argument("--legacy", nargs="+", default=[], help="beside OSPF, the routers with no OpenFlow")
    options = parser.parse_args()
    met = [measure(mode, options) for mode in options.modes]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
