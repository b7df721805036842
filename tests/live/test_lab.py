"""The lab's commands, as a user runs them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from hybridsdn.lab.ovs import private_open_vswitch
from hybridsdn.lab.sandbox import sandbox, wait_until
from tests.outside import HYBRIDSDN

pytestmark = pytest.mark.live

TOPOS = Path(__file__).parents[2] / "mininet_scripts/topos.py"


def processes_marked(mark):
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            found += [entry.name] if mark.encode() in (entry / "environ").read_bytes() else []
    return found


def test_the_demo_moves_flows_with_fewer_rules_than_one_at_every_hop(tmp_path):
    command = [*HYBRIDSDN, "demo", "--bandwidth", "2Mbit", "--json"]
    done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True, timeout=200)
    result = json.loads(done.stdout)
    assert (result["pings_lost"], result["transfers"]) == (0, 16)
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


@pytest.mark.parametrize(("topo", "switches", "pings"), [("hyperx,2,3", 6, 30), ("six-switch", 6, 12)])
def test_stock_mn_takes_the_topologies_and_needs_no_configuration(topo, switches, pings, tmp_path):
    script, commands = tmp_path / "mn.py", tmp_path / "commands"
    ready = f'"ready":true,.*"switches":{switches},'
    commands.write_text(
        f"sh until curl -s 127.0.0.1:8080/api/v1/status | grep -q '{ready}'; do sleep 0.1; done\npingall\n"
    )
    # mn's first use raises limits of the whole machine, and it runs "mn -c" after an error.
    script.write_text(
        "import mininet.clean, mininet.net, runpy, sys\n"
        "mininet.net.Mininet.inited = True\n"
        "mininet.clean.cleanup = lambda: None\n"
        "sys.argv.pop(0)\n"
        "runpy.run_path(sys.argv[0], run_name='__main__')\n"
    )
    with sandbox() as box, private_open_vswitch(box) as datapath:
        box.start("controller", [*HYBRIDSDN, "run"])
        wait_until(lambda: ":6653" in box.run("ss", "-Hltn"), "the controller")
        options = [
            "--controller=remote,port=6653",
            f"--switch=ovs,datapath={datapath}",
            "--test=none",
            f"--post={commands}",
        ]
        mn = [sys.executable, script, Path(sys.executable).with_name("mn")]
        assert (
            box.start(
                "mn", [*mn, "--custom", TOPOS, "--topo", topo, *options], {"HOME": str(tmp_path), "no_proxy": "*"}
            ).wait(120)
            == 0
        )
        assert f"({pings}/{pings} received)" in box.log("mn")
        assert box.log("controller").count("connected with SwID") == switches
