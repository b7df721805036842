"""The election, against a real etcd on loopback."""

import contextlib
import shutil
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from hybridsdn.config.sections import ClusterSection
from hybridsdn.control.events import Elected, OrdersRead, OrdersStored
from hybridsdn.control.messages import RaiseGeneration, StoreOrders
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.measure import clock
from hybridsdn.model.orders import NetworkOrders, Orders
from hybridsdn.openflow.framework import hub
from hybridsdn.runtime.election import Election
from hybridsdn.runtime.etcd import Etcd, EtcdError, encoded
from hybridsdn.supervisor import Supervisor
from tests.cli.test_commands import free_ports
from tests.outside import certificates, tool

LEASE = 60
PAUSE = (NetworkOrders(Orders(paused=True)),)
DRAIN = (NetworkOrders(Orders(drains=frozenset([frozenset([5])]))),)


@contextlib.contextmanager
def running_etcd(folder, ports, tls=None, **options):
    client, peer = f"{'https' if tls else 'http'}://127.0.0.1:{ports[0]}", f"http://127.0.0.1:{ports[1]}"
    options |= {"data-dir": folder, "listen-client-urls": client, "bcrypt-cost": 4}
    options |= {"advertise-client-urls": client, "listen-peer-urls": peer, "initial-advertise-peer-urls": peer}
    options |= {"initial-cluster": f"default={peer}", "heartbeat-interval": 20, "election-timeout": 100}
    command = [tool("etcd"), *(f"--{name}={value}" for name, value in options.items())]

    def answers():
        with contextlib.suppress(EtcdError):
            return Etcd(ClusterSection(etcd=client, tls=tls or {}), 5).call("kv/range", {"key": encoded("/")})

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(answers, "etcd")
            yield client
        finally:
            process.kill()


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd"), free_ports()) as url:
        yield url


class Candidate:
    def __init__(self, **settings):
        self.heard = []
        self.fit = True
        self.election = Election(ClusterSection(lease=LEASE, **settings), self.heard.append, lambda: self.fit)
        self.supervisor = Supervisor(hub.spawn)
        self.supervisor.run("etcd", self.election.step, longest_pause=0.1)

    def resign(self):
        self.supervisor.close()
        self.election.close()

    def leases(self):
        return [news for news in self.heard if isinstance(news, Elected)]

    def orders(self):
        return [news.stored for news in self.heard if isinstance(news, OrdersRead)]

    def wait_to_lead(self):
        return wait_until(lambda: next((news for news in self.leases() if news.until), None), "the lease")

    def wait_for_looks(self, count):
        wait_until(lambda: len(self.leases()) >= count, "more looks at etcd")

    def wait_for_problem(self):
        return wait_until(lambda: self.supervisor.problems()["etcd"], "a problem")

    def store(self, stored, generation):
        self.election.store(StoreOrders(stored, generation))
        wait_until(lambda: OrdersStored(stored) in self.heard, "the orders to be stored")


@pytest.fixture
def stand(etcd, request):
    candidates = []

    def new(*others, **settings):
        candidates.append(Candidate(**{"etcd": [*others, etcd], "key": f"/{request.node.name}"} | settings))
        return candidates[-1]

    yield new
    for candidate in candidates:
        candidate.resign()


def test_one_leads_until_it_resigns_and_the_next_has_a_later_generation(stand):
    first = stand()
    lease = first.wait_to_lead()
    second = stand()
    second.wait_for_looks(2)
    assert {(news.generation, news.until) for news in second.heard} == {(lease.generation, 0)}
    first.resign()
    assert any(not news.until for news in first.heard[first.heard.index(lease) :])
    assert second.wait_to_lead().generation > lease.generation


def test_a_lease_is_renewed_and_never_counted_as_longer_than_it_is(stand):
    leader = stand()
    lease = leader.wait_to_lead()
    assert lease.until <= clock.now() + LEASE
    renewed = wait_until(lambda: next((news for news in leader.heard if news.until > lease.until), None), "a renewal")
    assert renewed.generation == lease.generation and renewed.until <= clock.now() + LEASE


def test_a_server_that_refuses_connections_is_passed_over(stand):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert stand(f"http://127.0.0.1:{closed.getsockname()[1]}").wait_to_lead().generation > 0


def test_a_new_leader_hears_of_the_orders_before_it_leads(stand):
    first = stand()
    first.store(PAUSE, first.wait_to_lead().generation)
    first.resign()
    second = stand()
    lease = second.wait_to_lead()
    assert second.orders() == [PAUSE] and second.heard.index(OrdersRead(PAUSE)) < second.heard.index(lease)


def test_the_standby_follows_the_orders_and_only_the_present_leader_writes(stand):
    leader = stand()
    generation = leader.wait_to_lead().generation
    standby = stand()
    standby.election.store(StoreOrders(DRAIN, generation))
    leader.election.store(StoreOrders(DRAIN, generation - 1))
    standby.wait_for_looks(3)
    leader.store(PAUSE, generation)
    assert wait_until(standby.orders, "the orders") == [PAUSE]
    assert OrdersStored(DRAIN) not in leader.heard + standby.heard


def test_a_controller_whose_core_is_stalled_leaves_the_lease_to_the_standby(stand):
    first = stand()
    first.wait_to_lead()
    second = stand()
    first.fit = False
    second.wait_to_lead()
    assert "core is stalled" in first.wait_for_problem()


def test_orders_that_cannot_be_read_keep_a_controller_from_leading(etcd, stand, request):
    key = f"/{request.node.name}/orders"
    Etcd(ClusterSection(etcd=etcd), 10).call("kv/put", {"key": encoded(key), "value": encoded('{"version": 2}')})
    candidate = stand()
    assert f"{key}: it has version 2" in candidate.wait_for_problem()
    assert not any(news.until for news in candidate.leases())


def test_after_etcd_has_lost_its_data_the_orders_return_and_the_generation_is_raised(stand, tmp_path):
    ports = free_ports()
    with running_etcd(tmp_path / "old", ports) as url:
        leader = stand(etcd=url)
        generation = leader.wait_to_lead().generation
        leader.store(PAUSE, generation)
        leader.store(DRAIN, generation)
    assert "without etcd no controller leads" in leader.wait_for_problem()
    leader.heard.clear()
    with running_etcd(tmp_path / "new", ports):
        refused = leader.wait_to_lead().generation
        leader.election.raise_generation(RaiseGeneration(refused))
        raised = wait_until(lambda: leader.leases()[-1].generation - refused, "a higher generation") + refused
        leader.resign()
        successor = stand(etcd=url)
        assert successor.wait_to_lead().generation > raised > generation + 10**9
        assert successor.orders() == [DRAIN]


def test_the_older_orders_of_a_snapshot_do_not_replace_the_standbys(stand, tmp_path):
    """The snapshot has the old leader's key and lease too."""
    ports = free_ports()
    with running_etcd(tmp_path / "data", ports) as url:
        leader = stand(etcd=url)
        generation = leader.wait_to_lead().generation
        standby = stand(etcd=url)
        leader.store(PAUSE, generation)
        lease = leader.election._lease
        shutil.copytree(tmp_path / "data", tmp_path / "snapshot")
        leader.store(DRAIN, generation)
        wait_until(lambda: DRAIN in standby.orders(), "the later orders")
        leader.resign()
    standby.wait_for_problem()
    standby.heard.clear()
    with running_etcd(tmp_path / "snapshot", ports):
        standby.wait_for_looks(1)
        # This saves waiting for it to run out.
        Etcd(ClusterSection(etcd=url), 10).call("lease/revoke", {"ID": lease})
        standby.wait_to_lead()
        standby.resign()
        successor = stand(etcd=url)
        successor.wait_to_lead()
        assert (standby.orders(), successor.orders()) == ([], [DRAIN])


def test_an_etcd_that_is_too_old_is_named():
    class Old(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(404)

    with HTTPServer(("127.0.0.1", 0), Old) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(EtcdError, match=r"use etcd 3\.4 or later"):
            Etcd(ClusterSection(etcd=f"127.0.0.1:{server.server_port}"), 10).call("lease/grant", {})


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The settings for an etcd that wants a client certificate and a password, and gives its user one prefix."""
    folder = tmp_path_factory.mktemp("guarded")
    server, client = certificates(folder, "authority", "server", "client", field="O")
    options = {"cert-file": server["certificate"], "key-file": server["key"], "trusted-ca-file": server["ca"]}
    with running_etcd(folder / "data", free_ports(), client, **options, **{"client-cert-auth": "true"}) as url:
        call = Etcd(ClusterSection(etcd=url, tls=client), 10).call
        for name in ("root", "sdn"):
            call("auth/user/add", {"name": name, "password": f"{name}'s password"})
            call("auth/role/add", {"name": name})
            call("auth/user/grant", {"user": name, "role": name})
        prefix = {"permType": "READWRITE", "key": encoded("/hybridsdn/"), "range_end": encoded("/hybridsdn0")}
        call("auth/role/grant", {"name": "sdn", "perm": prefix})
        call("auth/enable", {})
        yield {"etcd": url, "tls": client, "user": "sdn", "password": "sdn's password", "key": "/hybridsdn/leader"}


def test_a_password_and_a_certificate_are_shown_and_a_void_token_is_replaced(guarded, stand, monkeypatch):
    monkeypatch.setenv("HYBRIDSDN_ETCD_PASSWORD", guarded["password"])
    leader = stand(**guarded | {"password": None})
    generation = leader.wait_to_lead().generation
    root = Etcd(ClusterSection(**guarded | {"user": "root", "password": "root's password"}), 10)
    root.call("auth/user/changepw", {"name": "sdn", "password": guarded["password"]})
    leader.store(DRAIN, generation)
    assert leader.supervisor.errors()["etcd"] == 0


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        (lambda tls: {"user": None, "password": None}, "set 'cluster.user'"),
        (lambda tls: {"password": "another"}, "check 'cluster.user'"),
        (lambda tls: {"key": "/elsewhere"}, "read and write on the prefix"),
        (lambda tls: {"tls": tls | {"ca": None}}, "set 'cluster.tls.ca'"),
        (lambda tls: {"tls": {"ca": tls["ca"]}}, "'cluster.tls.certificate'"),
    ],
)
def test_what_etcd_refuses_is_a_problem_with_its_fix(guarded, stand, change, fix):
    problem = stand(**guarded | change(guarded["tls"])).wait_for_problem()
    assert fix in problem and guarded["password"] not in problem
