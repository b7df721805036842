import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_ambient_config(monkeypatch):
    monkeypatch.delenv("HYBRIDSDN_CONFIG", raising=False)


@pytest.fixture(scope="session", autouse=True)
def _no_ambient_open_vswitch(tmp_path_factory):
    """Outside a lab, `attach` and `doctor` would find the machine's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OVS_RUNDIR", str(tmp_path_factory.mktemp("no-open-vswitch")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_ambient_orders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STATE_DIRECTORY", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and item.get_closest_marker("live"):
        report.outcome, report.longrepr = "failed", f"a live test may not be skipped in CI: {report.longrepr}"
    return report
