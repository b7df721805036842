"""The controller's own failures, as its HTTP API shows them."""

import contextlib
import os
import resource
import signal
import threading
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hybridsdn import supervisor
from hybridsdn.control.controller import Controller
from hybridsdn.control.operator import inventory, orders
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.runtime import context, questions
from hybridsdn.runtime.context import Runtime
from hybridsdn.web.client import Client, RefusedError
from tests.cli.test_commands import free_ports, request
from tests.forked import forked

TOKEN = "a-token-of-the-tests-own"


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(supervisor, "RECOVERY_SECONDS", 0.3)


class Running:
    def __init__(self, settings):
        self.runtime = Runtime()
        self.port = settings["http"]["port"]
        self.client = Client(f"http://127.0.0.1:{self.port}", timeout=60)

    def code(self, method, route):
        return request(self.port, method, f"/api/v1/{route}")[0]

    def metric(self, name, part):
        families = text_string_to_metric_families(request(self.port, "GET", "/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return next(each.value for each in samples if (each.name, each.labels) == (f"hybridsdn_{name}", {"part": part}))

    def wait_for_problem(self, text):
        wait_until(lambda: any(text in problem for problem in self.client.status()["problems"]), f"'{text}'")

    def wait_for_health(self):
        wait_until(lambda: not self.client.status()["problems"], "the problems to go")

    def logged(self, text):
        return any(text in event.message for event in self.runtime.journal.after(0))

    @contextlib.contextmanager
    def held_up(self):
        """The owner thread is stuck, and askers have little patience."""
        stuck, release = threading.Event(), threading.Event()
        threading.Thread(target=self.runtime.ask, args=[lambda core, now: (stuck.set(), release.wait())]).start()
        stuck.wait()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(context, "_ANSWER_SECONDS", 0.05)
            patch.setattr(context, "_STALLED_ANSWER_SECONDS", 0.05)
            yield
        release.set()


def children():
    found = []
    for file in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(file.read_text().rpartition(")")[2].split()[1]) == os.getpid():
                found.append(int(file.parent.name))
    return found


@pytest.mark.parametrize("part", ["solver", "collectors"])
@forked
def test_a_child_that_dies_with_no_descriptor_free_is_a_problem_until_it_is_back(configure, part):
    collectors = {"sflow_port": free_ports()[0] if part == "collectors" else 0, "netflow_port": 0}
    running = Running(configure(period="100ms", collectors=collectors))
    runtime = running.runtime
    (runtime.start_optimizing if part == "solver" else runtime.start_polling)()
    try:
        (child,) = wait_until(children, "the child")
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        os.kill(child, signal.SIGKILL)
        wait_until(lambda: "Too many open files" in (runtime.supervisor.problems()[part] or ""), "the cause")
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        running.wait_for_health()
        assert running.metric("errors_total", part) >= 2 and running.metric("part_healthy", part) == 1
        assert children() not in ([], [child])
    finally:
        runtime.close()


@forked
def test_an_exception_that_recurs_in_the_core_is_a_problem_and_is_logged_once(configure):
    running = Running(configure())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Controller, "advance", lambda self, now: 1 / 0)
        running.wait_for_problem("'core' is failing: internal error: ZeroDivisionError")
        wait_until(lambda: running.metric("errors_total", "core") > 3, "more errors")
        assert running.metric("part_healthy", "core") == 0
    running.wait_for_health()
    assert sum(event.level == "error" for event in running.runtime.journal.after(0)) == 1


@forked
def test_a_stalled_core_is_in_the_status_the_metrics_and_the_log(configure, monkeypatch):
    monkeypatch.setattr(supervisor, "STALL_SECONDS", 0.2)
    running = Running(configure())
    with running.held_up():
        running.wait_for_problem("'core' is stalled")
        assert not running.client.status()["ready"] and running.metric("part_healthy", "core") == 0
        wait_until(lambda: running.logged("'core' is stalled"), "the log entry")
    wait_until(lambda: running.client.status()["parts"]["core"], "the core to recover")


@forked
def test_an_order_or_a_reload_that_got_503_is_never_carried_out(configure):
    running = Running(configure())
    configure({"token": TOKEN}, period="5s")
    with running.held_up():
        assert [running.code("POST", route) for route in ("optimizer/pause", "reload")] == [503, 503]
    assert not running.client.status()["paused"]
    assert running.runtime.ask(lambda core, now: core.controller.config.period) == 1


@forked
def test_a_reload_that_outlasts_its_caller_is_still_whole(configure, monkeypatch):
    running = Running(configure())
    configure({"token": TOKEN}, period="5s")
    release = threading.Event()
    reconfigure = Controller.reconfigure
    with monkeypatch.context() as patch:
        patch.setattr(Controller, "reconfigure", lambda *arguments: release.wait() and reconfigure(*arguments))
        patch.setattr(context, "_ANSWER_SECONDS", 0.1)
        patch.setattr(questions, "FINISH_SECONDS", 0.05)
        wait_until(lambda: running.code("POST", "reload") == 504, "a reload that begins")
    release.set()
    assert running.runtime.ask(lambda core, now: core.controller.config.period) == 5
    assert running.code("GET", "status") == 401


@forked
def test_a_reload_that_meets_a_bug_is_undone(configure, monkeypatch):
    running = Running(configure())
    configure({"token": TOKEN}, period="5s")
    reconfigure = Controller.reconfigure

    def half(controller, config, now):
        sent = reconfigure(controller, config, now)
        assert config.period == 1
        return sent

    monkeypatch.setattr(Controller, "reconfigure", half)
    assert (running.code("POST", "reload"), running.code("GET", "status")) == (500, 200)
    assert running.runtime.ask(lambda core, now: core.controller.config.period) == 1


@forked
def test_a_hang_up_that_finds_the_core_busy_is_not_lost(configure):
    running = Running(configure())
    configure(period="5s")
    reload, attempts = running.runtime.reload, []
    running.runtime.reload = lambda: attempts.append(1) or reload()
    with running.held_up():
        running.runtime.hang_up()
        wait_until(lambda: len(attempts) > 1, "a second attempt")
    wait_until(lambda: running.runtime.ask(lambda core, now: core.controller.config.period) == 5, "the reload")


@forked
def test_an_exception_in_a_query_gets_500_a_log_entry_and_a_count(configure, monkeypatch):
    running = Running(configure())
    monkeypatch.setattr(inventory, "hosts", lambda controller: {}["in the owner thread"])
    monkeypatch.setattr(orders, "pins", lambda controller: [object()])
    assert [running.code("GET", route) for route in ("hosts", "pins", "status")] == [500, 500, 200]
    assert running.logged("GET /api/v1/hosts met an internal error: KeyError") and running.logged(
        "GET /api/v1/pins met"
    )
    assert running.metric("errors_total", "http") == 2


@forked
def test_an_order_that_cannot_be_stored_holds_and_is_a_problem_until_it_is(configure, tmp_path):
    (obstacle := tmp_path / "folder").touch()
    running = Running(configure(state_file="folder/orders.json"))
    assert running.client.status()["problems"] == []
    answer = running.client.call("POST", "optimizer/pause")
    assert answer["paused"] and not answer["orders_stored"]
    running.wait_for_problem(f"orders cannot be stored in {obstacle}/orders.json")
    obstacle.unlink()
    running.wait_for_health()
    assert running.client.status()["orders_stored"] and '"paused": true' in (obstacle / "orders.json").read_text()


@forked
def test_a_controller_with_no_etcd_to_be_had_is_not_healthy(configure):
    running = Running(configure(cluster={"etcd": f"127.0.0.1:{free_ports()[0]}"}))
    running.wait_for_problem("Connection refused; without etcd no controller leads")
    with pytest.raises(RefusedError, match="standby"):
        running.client.call("POST", "optimizer/pause")
