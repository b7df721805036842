"""Stock Mininet as its users start it, with no configuration file."""

import re
import shutil
import socket
import sys
import uuid
from pathlib import Path

import pytest

from hybridsdn.lab.ovs import private_open_vswitch
from hybridsdn.lab.sandbox import sandbox, wait_until
from tests.live.own_network import processes_marked, script
from tests.outside import HYBRIDSDN

pytestmark = pytest.mark.live

ROOT = Path(__file__).parents[2]
CUSTOM = ["--custom", ROOT / "mininet_scripts/topos.py"]


@pytest.fixture
def box():
    with sandbox() as box, private_open_vswitch(box):
        yield box


def mn(*arguments):
    """The system's, whose Python has none of hybridsdn's libraries, if there is one."""
    path = shutil.which("mn", path="/usr/bin:/usr/local/bin") or Path(sys.executable).with_name("mn")
    return script(path, *CUSTOM, *arguments, python=Path(path).read_text().splitlines()[0].split()[-1].lstrip("#!"))


def finish(box, command, status=0):
    """Its output, once it has ended and left no process and no interface."""
    mark = str(uuid.uuid4())
    process = box.start("mn", command, {"HOME": str(box.folder), "no_proxy": "*", "MARK": mark})
    assert process.wait(90) == status, box.log("mn")
    wait_until(lambda: not processes_marked(mark), "its processes to end")
    assert box.run("ovs-vsctl", "list-br") == "" and "-eth" not in box.run("ip", "link")
    assert "Traceback" not in box.log("mn")
    return box.log("mn")


def test_mn_starts_and_stops_everything_on_one_of_its_own_topologies(box):
    (box.folder / "commands").write_text(f"sh {' '.join(HYBRIDSDN)} status\n")
    options = ["--controller=hybridsdn", "--link=tc,bw=4", "--topo=torus,3,3", f"--post={box.folder / 'commands'}"]
    said = finish(box, mn(*options, "--test=pingall"))
    assert "(72/72 received)" in said
    assert re.search(r"Network +healthy", said) and "1 healthy of 1" in said


def test_mn_says_in_one_line_that_the_port_is_taken(box):
    with socket.create_server(("127.0.0.1", 6653)):
        said = finish(box, mn("--controller=hybridsdn", "--topo=six-switch"), status=1)
    assert said.splitlines()[-1].startswith("hybridsdn: the controller stopped: cannot listen for OpenFlow")


def test_mn_takes_the_topologies_with_a_controller_that_is_already_running(box):
    ready = '"ready":true,.*"switches":6,'
    (box.folder / "commands").write_text(
        f"sh until curl -s 127.0.0.1:8080/api/v1/status | grep -q '{ready}'; do sleep 0.1; done\npingall\n"
    )
    box.start("controller", [*HYBRIDSDN, "run"])
    wait_until(lambda: ":6653" in box.run("ss", "-Hltn"), "the controller")
    options = ["--controller=remote,port=6653", "--switch=ovs,datapath=user", f"--post={box.folder / 'commands'}"]
    assert "(30/30 received)" in finish(box, mn(*options, "--topo=hyperx,2,3", "--test=none"))
