"""Replacing a released controller by this one, and saving the rules that a release leaves in its switches.

To record a release, install it in a folder and run, as root:

    git archive COMMIT | tar -x -C SOURCE && pip install --no-deps --target FOLDER SOURCE
    python -m tests.live.upgrade COMMIT FOLDER

That runs the release until it has rerouted some flows, kills it, saves the switches' tables under releases/, and
checks the upgrade on the spot. test_upgrade.py repeats the check from the saved tables.
"""

import contextlib
import json
import re
import socket
import sys
import threading
import time
from pathlib import Path

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import ping_all
from tests.live.experiments import Pings
from tests.live.tools import ofctl, reroute_packets, rules, wait_for_rules

RELEASES = Path(__file__).with_name("releases")
# Each pair of streams shares its default route, so one of each pair is moved.
STREAMS = [("h1", "h3", 7000), ("h2", "h3", 7001), ("h3", "h5", 7002), ("h4", "h5", 7003)]


@contextlib.contextmanager
def upgrade_lab():
    with open_lab(leaf_spine(3, 2, 2), mirrored=False) as lab:
        # Open vSwitch empties its tables when it is first given a controller, so that comes before any rule.
        lab.connect("127.0.0.1", 6653)
        yield lab


def dump(lab):
    def lines(text, start):
        entries = " ".join(text.split()).split(start)[1:]
        return sorted(start + entry.strip() for entry in entries)

    return {
        switch.name: {
            "meters": lines(ofctl(lab, "dump-meters", switch), "meter="),
            "groups": lines(ofctl(lab, "dump-groups", switch), "group_id="),
            "flows": sorted(map(str.strip, rules(lab, switch, "--no-stats"))),
        }
        for switch in lab.net.switches
    }


def _lines(tables):
    """Without the meters' bursts, which are changed in place and touch no rule."""
    every = ((name, line) for name, parts in tables.items() for lines in parts.values() for line in lines)
    return {(name, re.sub(r"burst_size=\d+", "", line)) for name, line in every}


def empty(lab):
    for switch in lab.net.switches:
        for command in ("del-flows", "del-groups", "del-meters"):
            ofctl(lab, command, switch)


def load(lab, tables):
    empty(lab)
    for switch, table in tables.items():
        for meter in table["meters"]:
            ofctl(lab, "add-meter", switch, meter)
        for kind in ("groups", "flows"):
            lab.box.run("ovs-ofctl", "-O", "OpenFlow13", f"add-{kind}", switch, "-", stdin="\n".join(table[kind]))


@contextlib.contextmanager
def streams(lab):
    """Light UDP streams, for at most three minutes. On leaving, every datagram must have arrived."""
    stop = threading.Event()
    sent = 0
    arrived = [0] * len(STREAMS)

    def count():
        for number, receiver in enumerate(receivers):
            with contextlib.suppress(BlockingIOError):
                while receiver.recv(16, socket.MSG_DONTWAIT):
                    arrived[number] += 1
        return arrived == [sent] * len(STREAMS)

    def send():
        nonlocal sent
        while not stop.wait(0.02) and sent < 9000:
            for sender in senders:
                sender.send(b"x")
            sent += 1
            count()

    with contextlib.ExitStack() as stack:

        def bound(host, port):
            udp = stack.enter_context(lab.socket(host, socket.SOCK_DGRAM))
            udp.bind((lab.net[host].IP(), port))
            return udp

        receivers = [bound(receiver, port) for _, receiver, port in STREAMS]
        senders = [bound(sender, port) for sender, _, port in STREAMS]
        for sender, receiver in zip(senders, receivers, strict=True):
            sender.connect(receiver.getsockname())
        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        wait_until(count, f"all {sent} datagrams of each stream", 10)


def report_for_a_period(lab, services):
    """The streams are reported as heavy, as a monitor of the first release would. The links stay uncongested."""
    period = services.config.period
    flows = [
        {"src": lab.net[sender].IP(), "dst": lab.net[receiver].IP(), "protocol": 17, "src_port": port, "dst_port": port}
        | {"bytes": round(0.45 * lab.bandwidth * period / 8)}
        for sender, receiver, port in STREAMS
    ]
    services.client.call("POST", "reports", {"source": "streams", "seconds": period, "flows": flows})
    time.sleep(period)


def assert_upgrade_changes_nothing(lab, runtime, saved):
    """The switches hold `saved`'s tables and have no controller."""
    began = time.monotonic()
    services = Services(lab, runtime, saved["settings"])
    pings = Pings(lab, "h1", "h6")
    try:
        with streams(lab):
            services.start_controller()
            services.wait_until_ready()
            counted = reroute_packets(lab)
            for _ in range(5):
                report_for_a_period(lab, services)
            status = services.status()
            assert saved["reroutes"] and paths(services) == saved["reroutes"]
            assert _lines(dump(lab)) == _lines(saved["tables"])
            # A rule that was sent again would look the same, but be younger.
            elapsed = time.monotonic() - began
            held = [rule for switch in lab.net.switches for rule in rules(lab, switch)]
            assert min(float(re.search(r"duration=([\d.]+)", rule)[1]) for rule in held) >= elapsed - 0.05
            wait_until(lambda: min(reroute_packets(lab)) > max(counted), "packets on every reroute rule", 10)
        assert (status["flow_mods"], status["hosts"], status["problems"]) == (0, len(lab.hosts), [])
    finally:
        lost, _ = pings.stop()
        services.stop("controller")
        print(services.log())
    assert lost == 0 and "Traceback" not in services.log()


def paths(services):
    names = ("src", "dst", "protocol", "src_port", "dst_port")
    return sorted([[each["flow"][name] for name in names], each["path"]] for each in services.client.get("reroutes"))


def record(lab, folder, settings):
    """Returns what a release, installed in `folder`, leaves behind when it is killed."""
    empty(lab)
    for host in lab.hosts:
        host.cmd("ip neighbour flush all nud all")
    services = Services(lab, "os-ken", settings)
    python = ["env", f"--chdir={folder}", f"PYTHONPATH={folder}", sys.executable]
    assert lab.box.run(*python, "-c", "import hybridsdn; print(hybridsdn.__file__)").startswith(str(folder))
    services.start_controller([*python, "-m", "hybridsdn", "run", "--runtime", "os-ken"])
    services.wait_until_ready()
    assert ping_all(lab)[0] == 0
    lab.net.staticArp()
    with streams(lab):
        wait_until(lambda: report_for_a_period(lab, services) or len(paths(services)) == 2, "two reroutes", 20)
        report_for_a_period(lab, services)
        wait_for_rules(services)
        reroutes = paths(services)
        pings = Pings(lab, "h2", "h5")
        services.stop("controller")
        saved = {"version": 1, "settings": services.values, "reroutes": reroutes, "tables": dump(lab)}
    assert_upgrade_changes_nothing(lab, "os-ken", saved)
    assert pings.stop()[0] == 0
    return saved


def main(commit, folder):
    (RELEASES / commit).mkdir(parents=True, exist_ok=True)
    with upgrade_lab() as lab:
        for routes in ("tags", "destination"):
            for pipeline in ("multi-table", "single-table"):
                settings = {"period": "500ms", "default_routes": routes, "pipeline": pipeline}
                saved = record(lab, Path(folder).resolve(), settings)
                (RELEASES / commit / f"{routes}-{pipeline}.json").write_text(json.dumps(saved, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
