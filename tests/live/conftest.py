from pathlib import Path

import pytest

from hybridsdn.lab.sandbox import check_machine
from hybridsdn.model.errors import UserError
from hybridsdn.runtime.launcher import has_ryu


@pytest.fixture(scope="session", autouse=True)
def _lab_can_run():
    try:
        check_machine()
    except UserError as error:
        pytest.skip(str(error))


def pytest_runtest_setup(item):
    has_modules = all(Path("/sys/module", name).exists() for name in ("openvswitch", "8021q"))
    if item.get_closest_marker("kernel") and not has_modules:
        pytest.skip("it needs the openvswitch and 8021q modules; run pytest through mininet_scripts/kernel.sh")


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def runtime(request):
    if request.param == "ryu" and not has_ryu():
        pytest.skip("Ryu needs Python 3.10 or 3.11")
    return request.param
