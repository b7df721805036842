"""The lab's commands, as a user runs them."""

import json
import os
import signal
import subprocess
import uuid
from pathlib import Path

import pytest

from hybridsdn.lab.sandbox import wait_until
from tests.live.own_network import processes_marked
from tests.outside import HYBRIDSDN

pytestmark = pytest.mark.live


def test_the_demo_moves_flows_with_fewer_rules_than_one_at_every_hop(tmp_path):
    command = [*HYBRIDSDN, "demo", "--bandwidth", "2Mbit", "--json"]
    done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True, timeout=200)
    result = json.loads(done.stdout)
    assert (result["pings_lost"], result["transfers"]) == (0, 16)
    assert result["most_possible"] == pytest.approx(result["line_rate"]) and not result["why_nothing_moved"]
    assert 0 < result["rules"] < result["rules_at_every_hop"]


@pytest.mark.parametrize("ending", ["exit", signal.SIGINT, signal.SIGKILL])
def test_the_lab_leaves_nothing_behind(ending, tmp_path):
    mark, log = str(uuid.uuid4()), tmp_path / "log"
    interfaces = os.listdir("/sys/class/net")
    command = ["lab", "abilene"] if ending == "exit" else ["demo", "six-switch"]
    with log.open("w") as output:
        lab = subprocess.Popen(
            [*HYBRIDSDN, *command],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=os.environ | {"MARK": mark, "HOME": str(tmp_path)},
            # A shell starts background jobs with SIGINT ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
    try:
        wait_until(lambda: ("Logs and" if ending == "exit" else "1 s  [") in log.read_text(), "the lab")
        lines = [Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in processes_marked(mark)]
        (folder,) = [Path(words[3]) for words in lines if words[2:] and words[2].endswith("janitor.py")]
        assert folder.exists() and len(lines) > 10
        if ending == "exit":
            lab.communicate(b"h1 iperf3 --server --daemon\npingall\nexit\n", timeout=120)
            assert "0% dropped (132/132 received)" in log.read_text()
        else:
            lab.send_signal(ending)
        lab.wait(60)
    finally:
        lab.kill()
    wait_until(lambda: not processes_marked(mark), "the lab's processes to end")
    assert not folder.exists()
    assert os.listdir("/sys/class/net") == interfaces
    assert "Traceback" not in log.read_text()
