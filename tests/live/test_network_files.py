"""Networks that other tools saved, as labs."""

import pytest

from tests.formats.networks.test_other_tools import FILES
from tests.outside import run

pytestmark = pytest.mark.live


@pytest.mark.parametrize("kind", ["containerlab", "miniedit", "yates"])
def test_its_hosts_reach_each_other(kind, tmp_path):
    (tmp_path / "network").write_text(FILES[kind])
    done = run("lab", tmp_path / "network", input="pingall\nexit\n")
    assert "0% dropped (6/6 received)" in done.stdout + done.stderr
