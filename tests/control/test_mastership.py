"""Who may write to a switch."""

import pytest

from hybridsdn.config.schema import Config
from hybridsdn.control import events, messages
from hybridsdn.control.controller import Controller
from hybridsdn.control.mastership import Mastership


@pytest.fixture
def core():
    core = Mastership(lambda: Controller(Config(), b"secret"), elected=True)
    assert core.handle(events.SwitchConnected(1, ()), 0) == []
    return core


def lead(core):
    assert core.handle(events.Elected(7, until=3), 0) == [messages.SetRole(1, True, 7)]
    assert messages.Barrier(1) in core.handle(events.RoleSet(1, True, 7), 0)


def test_the_standby_only_asks_for_the_slave_role(core):
    assert core.handle(events.Elected(7, until=0), 0) == [messages.SetRole(1, False, 7)]
    assert core.handle(events.RoleSet(1, False, 7), 0) + core.advance(20) == []
    assert core.role == "standby"


def test_a_leader_stops_writing_when_its_lease_runs_out_with_no_news(core):
    lead(core)
    assert core.handle(events.BarrierDone(1), 3.1) == [messages.SetRole(1, False, 7)]
    assert core.role == "standby"


def test_a_leader_leaves_a_switch_that_has_another_master(core):
    lead(core)
    assert core.handle(events.OpenFlowError(1, None, "is slave", demoted=True), 1) == []
    assert core.handle(events.BarrierDone(1), 1) == []
    assert core.waiting == 1


def test_a_reply_to_an_earlier_generation_gives_no_switch(core):
    core.handle(events.Elected(9, until=3), 0)
    assert core.handle(events.RoleSet(1, True, 7), 0) == []


def refuse(core, generation, stale=True):
    return core.handle(events.OpenFlowError(1, messages.SetRole(1, True, generation), "refused", stale=stale), 0)


def test_a_generation_that_went_back_is_raised(core):
    core.handle(events.Elected(7, until=3), 0)
    assert refuse(core, 7) == [messages.RaiseGeneration(7)]
    assert "s1 has followed a later generation" in core.problems()[0]
    assert core.handle(events.Elected(99, until=3), 0) == [messages.SetRole(1, True, 99)]
    assert refuse(core, 7) == []
    core.handle(events.RoleSet(1, True, 99), 0)
    assert (core.waiting, core.problems()) == (0, [])


def test_a_leader_does_not_outbid_a_master_that_came_after_it(core):
    lead(core)
    core.handle(events.OpenFlowError(1, None, "is slave", demoted=True), 1)
    assert refuse(core, 7) == [] and "s1 has another master" in core.problems()[0]


def test_a_switch_with_no_roles_is_named(core):
    core.handle(events.Elected(7, until=3), 0)
    assert refuse(core, 7, stale=False) == [] and "s1 refused the master role" in core.problems()[0]
