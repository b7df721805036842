"""The owner thread, with no switches."""

import socket
import threading

import pytest

from hybridsdn.control.operator.status import status
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowReport
from hybridsdn.runtime.context import Runtime
from tests.forked import forked


def period(runtime):
    return runtime.ask(lambda core, now: core.controller.config.period)


@forked
def test_one_thread_does_the_work_of_all_in_the_order_of_arrival(configure):
    runtime = Runtime()
    owners = []

    def caller():
        owners.append(runtime.ask(lambda core, now: threading.current_thread()))

    callers = [threading.Thread(target=caller) for _ in range(8)]
    for thread in callers:
        thread.start()
    names = [f"monitor-{number}" for number in range(100)]
    for name in names:
        runtime.post(FlowReport(name, 60.0, ()))
    assert [source.name for source in runtime.ask(status).sources] == names
    for thread in callers:
        thread.join()
    assert len(owners) == 8 and len(set(owners)) == 1 and owners[0] not in (*callers, threading.current_thread())


@forked
def test_a_refusal_reaches_the_caller(configure):
    def refuse(core, now):
        raise UserError("no such switch")

    with pytest.raises(UserError, match="no such switch"):
        Runtime().ask(refuse)


@forked
def test_an_event_that_raises_is_logged_and_the_next_is_handled(configure):
    runtime = Runtime()
    runtime.post(FlowReport("damaged", 60.0, None))
    runtime.post(FlowReport("sound", 60.0, ()))
    assert runtime.ask(lambda core, now: "sound" in core.controller.telemetry.sources.known)
    assert "error" in [event.level for event in runtime.journal.after(0)]


@forked
def test_a_refused_reload_changes_nothing_and_is_a_problem_until_one_succeeds(configure):
    runtime = Runtime()
    configure(period="5s", default_routes="destination")
    with pytest.raises(UserError, match="'default_routes' can only change with a restart"):
        runtime.reload()
    assert period(runtime) == 1
    (problem,) = wait_until(lambda: runtime.ask(status).problems, "the problem")
    assert "reload was refused" in problem
    configure(period="5s")
    assert runtime.reload() == ["period"] and period(runtime) == 5
    wait_until(lambda: not runtime.ask(status).problems, "the problem to go")


@forked
def test_a_hang_up_reloads(configure):
    runtime = Runtime()
    configure(period="7s")
    runtime.hang_up()
    wait_until(lambda: period(runtime) == 7, "the new period")


@pytest.mark.parametrize("section", ["openflow", "http"])
@forked
def test_a_port_that_is_taken_stops_the_start_and_is_named(configure, section):
    port = configure()[section]["port"]
    with socket.create_server(("127.0.0.1", port)), pytest.raises(SystemExit) as stopped:
        Runtime()
    assert str(port) in str(stopped.value)
