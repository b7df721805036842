"""The election, against a real etcd on loopback."""

import socket
import subprocess

import pytest

from hybridsdn.config.sections import ClusterSection
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.measure import clock
from hybridsdn.openflow.framework import hub
from hybridsdn.runtime.election import Election
from hybridsdn.supervisor import Supervisor
from tests.cli.test_commands import free_ports
from tests.outside import tool

LEASE = 6


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    client, peer = (f"http://127.0.0.1:{port}" for port in free_ports())
    options = {"data-dir": tmp_path_factory.mktemp("etcd"), "listen-client-urls": client}
    options |= {"advertise-client-urls": client, "listen-peer-urls": peer, "initial-advertise-peer-urls": peer}
    options |= {"initial-cluster": f"default={peer}"}
    command = [tool("etcd"), *(f"--{name}={value}" for name, value in options.items())]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        yield client
        process.kill()


class Candidate:
    def __init__(self, servers, key):
        self.heard = []
        self.election = Election(ClusterSection(etcd=servers, key=key, lease=LEASE), self.heard.append)
        self.supervisor = Supervisor(hub.spawn)
        self.supervisor.run("etcd", self.election.step, longest_pause=0.1)

    def resign(self):
        self.supervisor.close()
        self.election.resign()

    def wait_to_lead(self):
        return wait_until(lambda: next((news for news in self.heard if news.until), None), "the lease")


@pytest.fixture
def stand(etcd, request):
    candidates = []

    def new(*others):
        candidates.append(Candidate([*others, etcd], f"/{request.node.name}"))
        return candidates[-1]

    yield new
    for candidate in candidates:
        candidate.resign()


def test_one_leads_until_it_resigns_and_the_next_has_a_later_generation(stand):
    first = stand()
    lease = first.wait_to_lead()
    second = stand()
    wait_until(lambda: len(second.heard) >= 2, "the standby to look twice")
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
