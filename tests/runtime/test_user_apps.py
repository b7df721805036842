"""Loading users' apps. tests/live/test_user_apps.py runs them."""

import json

import pytest

from hybridsdn import events
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.model.errors import UserError
from hybridsdn.openflow.framework import App, app_manager
from hybridsdn.runtime.app import ControllerApp
from hybridsdn.runtime.user_apps import prepare_for
from tests.cli.test_commands import free_ports, needs_ryu
from tests.forked import forked
from tests.outside import run

APP = "from ryu.base import app_manager\nclass Mine(app_manager.RyuApp):\n    OFP_VERSIONS = [{}]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "mine.py: there is no such file"),
        ("x = 1\nif x\n", "mine.py:2: expected ':'"),
        ("x = 1\nx / 0\n", "mine.py: line 2: ZeroDivisionError"),
        ("x = 1\n", "defines no subclass of RyuApp"),
        ("from ryu.app.wsgi import route\n", "line 1: os-ken does not have .* use --runtime ryu"),
        ("from ryu.app import wsgi\n", "use --runtime ryu"),
        (APP.format(1), "OFP_VERSIONS lack OpenFlow 1.3"),
    ],
)
@forked
def test_a_mistake_in_an_app_gets_one_line(text, message, tmp_path):
    file = tmp_path / "mine.py"
    if text:
        file.write_text(text)
    prepare_for([str(file)])
    with pytest.raises(UserError, match=message):
        app_manager.AppManager.get_instance().load_apps([str(file)])


@forked
def test_a_ryu_app_loads_on_os_ken_by_its_module_name_and_only_once(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(APP.format(4))
    monkeypatch.chdir(tmp_path)
    prepare_for(["mine", "mine.py"])
    manager = app_manager.AppManager.get_instance()
    manager.load_apps(["mine", "mine.py"])
    assert [app.__name__ for app in manager.applications_cls.values()] == ["Mine"]


@needs_ryu
def test_a_clash_with_ryus_web_server_names_both_settings(tmp_path):
    openflow, http = free_ports()
    (tmp_path / "config.yaml").write_text(json.dumps({"openflow": {"port": openflow}, "http": {"port": http}}))
    options = ["--runtime=ryu", "--app=ryu.app.ofctl_rest", f"--wsapi-port={http}"]
    done = run("run", "--config", tmp_path / "config.yaml", *options)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "'http.port'" in (last := done.stderr.splitlines()[-1]) and "--wsapi-port" in last


@forked
def test_an_app_that_is_stuck_holds_up_no_other_and_later_gets_its_events_in_order():
    publisher = ControllerApp(hybridsdn=None)
    stuck, working = App(), App()
    for name, app in (("stuck", stuck), ("working", working)):
        app.name = name
        app.heard = []
        app.register_handler(events.EventHostSeen, lambda event, app=app: app.heard.append(event.host))
        app_manager.register_app(app)
        publisher.register_observer(events.EventHostSeen, name)
    working.start()
    for number in range(1000):
        publisher.publish(events.EventHostSeen(number))
    wait_until(lambda: working.heard == list(range(1000)), "the events")
    stuck.start()
    wait_until(lambda: stuck.heard == working.heard, "the late events")
