"""A drain holds through the controllers' own faults, and no host's packet crosses the drained switch."""

import contextlib
import signal
import socket

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.runtime.launcher import has_ryu
from tests.live.experiments import Pings, route, start_etcd, two_controllers
from tests.live.tools import SO_RCVBUFFORCE, controlled
from tests.outside import run

pytestmark = pytest.mark.live

ALL_PROTOCOLS = 3


class Wiretap:
    """Counts the hosts' frames on the ports of the spine that h1's pings to h2 cross."""

    def __init__(self, lab):
        link = lab.cables[route(lab, "h1", "h2")[0][0]][0]
        self.switch = f"s{max(link.source, link.target) + 1}"
        self._hosts = {bytes.fromhex(host.MAC().replace(":", "")) for host in lab.net.hosts}
        self._sockets = []
        for name in set(lab.net[self.switch].intfNames()) - {"lo"}:
            self._sockets.append(tap := socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)
            tap.bind((name, ALL_PROTOCOLS))

    def count(self):
        """Since the last call."""
        found = 0
        for tap in self._sockets:
            with contextlib.suppress(BlockingIOError):
                while True:
                    found += tap.recv(64, socket.MSG_DONTWAIT)[6:12] in self._hosts
        return found


def drain(services, *arguments):
    done = run("drain", *arguments, "--config", services.config_file)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def drained(lab, services):
    """Gives the tap and the pings, once those have left the spine."""
    pings = Pings(lab, "h1", "h2", seconds=200)
    tap = Wiretap(lab)
    wait_until(tap.count, "pings on the spine")
    assert drain(services, tap.switch) == f"{tap.switch}: drained, and safe to work on\n"
    pings.wait_for_more()
    tap.count()
    return tap, pings


def assert_holds(services, tap, pings):
    services.wait_until_ready()
    pings.wait_for_more()
    (entry,) = services.client.get("drains")
    assert (entry["switch"], entry["state"], entry["stored"], tap.count()) == (tap.switch, "drained", True, 0)


def assert_undone_with_nothing_lost(services, tap, pings):
    assert drain(services, tap.switch, "--undo") == "Nothing is drained\n"
    wait_until(tap.count, "pings on the spine again")
    assert pings.stop()[0] == 0


def test_a_drain_holds_through_an_etcd_outage_a_takeover_a_restart_and_the_loss_of_etcds_data():
    with open_lab(leaf_spine(2, 2, 1), mirrored=False) as lab:
        pair = two_controllers(lab, "ryu" if has_ryu() else "os-ken")
        etcd = next(process for process in lab.box.processes if process.args[0] == "etcd")
        tap, pings = drained(lab, pair[0])

        def active():
            return wait_until(
                lambda: next((it for it in pair if it.status().get("role") == "active"), None), "a leader"
            )

        def wait_for_no_leader():
            for each in pair:
                each.wait_for(role="standby")
                wait_until(lambda each=each: not each.status()["parts"]["etcd"], "the status to blame etcd")

        etcd.send_signal(signal.SIGSTOP)
        wait_for_no_leader()
        # The outage lasts for 6 s or more: the lease's 3 s, and 600 pings.
        pings.wait_for_more(600)
        etcd.send_signal(signal.SIGCONT)
        assert_holds(first := active(), tap, pings)

        first.stop("controller")
        assert_holds(second := active(), tap, pings)

        second.stop("controller")
        first.start_controller()
        assert_holds(active(), tap, pings)

        etcd.kill()
        etcd.wait(10)
        first.wait_for(role="standby")
        start_etcd(lab, "empty-etcd")
        assert_holds(active(), tap, pings)
        assert "the epoch is now 1" in first.log()

        assert_undone_with_nothing_lost(first, tap, pings)
        assert "Traceback" not in first.log() + second.log()


def test_with_no_etcd_a_drain_holds_through_a_restart_and_stays_out_of_the_next_lab(tmp_path):
    settings = {"state_file": str(tmp_path / "orders.json")}
    with controlled(leaf_spine(2, 2, 1), "os-ken", settings, mirrored=False) as (lab, services):
        tap, pings = drained(lab, services)
        services.stop("controller")
        services.start_controller()
        assert_holds(services, tap, pings)
        assert pings.stop()[0] == 0
    with controlled(leaf_spine(2, 2, 1), "os-ken", settings, mirrored=False) as (lab, services):
        assert (services.client.get("drains"), services.status()["drained_links"]) == ([], 0)
        assert "stored orders are set aside" in services.log()
