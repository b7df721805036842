"""Switches that misbehave on the wire, against the whole controller on each runtime, beside a healthy one."""

import random
import socket

import pytest

from hybridsdn.lab.sandbox import wait_until
from tests.cli.test_commands import needs_ryu
from tests.model.host import ModelHost
from tests.model.switch import ModelSwitch
from tests.openflow import samples
from tests.openflow.mock import MockSwitch, running_controller, send_damaged


@pytest.fixture(scope="module", params=[pytest.param("ryu", marks=needs_ryu), "os-ken"])
def network(request, tmp_path_factory):
    with running_controller(request.param, tmp_path_factory.mktemp("controller")) as controller:
        healthy = MockSwitch(controller.address, 1, hello=samples.PADDED_HELLO).joined()
        yield controller, healthy
        healthy.close()


@pytest.fixture
def controller(network):
    yield network[0]
    assert network[1].echo() and not network[1].closed.is_set()
    assert "switch 1 disconnected" not in network[0].log.read_text()


def test_each_connection_at_fault_is_closed_and_named_with_its_cause(controller):
    damaged = MockSwitch(controller.address, 2).joined()
    damaged.send(samples.multipart(1, bytes(56)))
    old = MockSwitch(controller.address, 3, hello=samples.hello(1))
    with socket.create_connection(controller.address) as secure:
        secure.sendall(b"\x16\3\1\2\0\1\0\1")
        twin = MockSwitch(controller.address, 1)
        assert damaged.closed.wait(30) and old.closed.wait(30)
        controller.problem("s2 ", "a flow entry has the impossible length 0")
        controller.problem("s3 ", "speaks only OpenFlow 1.0; turn on OpenFlow 1.3")
        controller.problem("from 127.0.0.1", "speaks TLS")
    controller.problem("two switches have the datapath id 0x1", f"port {twin.socket.getsockname()[1]} gets no rules")
    assert not twin.switch.entries and not twin.closed.is_set()
    twin.close()


def test_an_auxiliary_connection_brings_packet_ins_and_evicts_nothing(controller):
    auxiliary = MockSwitch(controller.address, 1, auxiliary_id=1)
    host, switch = ModelHost(1), ModelSwitch(1)
    switch.packet_in(1, host.who_has(host.ip))
    wait_until(lambda: auxiliary.send(switch.to_controller[0]) or controller.client.status()["hosts"], "the host")
    assert auxiliary.echo() and not auxiliary.switch.entries
    auxiliary.close()


def test_damaged_messages_of_every_type_cost_only_their_own_connections(controller):
    before = controller.memory
    assert send_damaged(controller.address, 4, random.Random(0), 150) > 40
    assert controller.memory - before < 50e6
