"""An Open vSwitch of the lab's own."""

import contextlib
import os
import random
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from hybridsdn.lab.sandbox import Sandbox, environment, wait_until
from hybridsdn.model.errors import UserError


def _has_kernel_datapath(box: Sandbox) -> bool:
    try:
        if not Path("/sys/module/openvswitch").exists() and shutil.which("modprobe"):
            box.run("modprobe", "openvswitch")
        box.run("ovs-dpctl", "add-dp", "trial")
        box.run("ovs-dpctl", "del-dp", "trial")
    except UserError:
        return False
    return True


@contextlib.contextmanager
def private_open_vswitch(box: Sandbox) -> Iterator[str]:
    """Start it, and point ovs-vsctl and the other tools at it. Gives the datapath: kernel or user."""
    folder = str(box.folder)
    with environment(OVS_RUNDIR=folder, OVS_DBDIR=folder, OVS_LOGDIR=folder, OVS_SYSCONFDIR=folder):
        box.run("ovsdb-tool", "create", f"{folder}/conf.db")
        database = box.start("ovsdb-server", ["ovsdb-server", f"{folder}/conf.db", f"--remote=punix:{folder}/db.sock"])

        def listening() -> bool:
            box.require_running("ovsdb-server", database)
            return (box.folder / "db.sock").exists()

        wait_until(listening, "ovsdb-server")
        box.run("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init")
        kernel = _has_kernel_datapath(box)
        box.start("ovs-vswitchd", ["ovs-vswitchd", "--pidfile", *([] if kernel else ["--disable-system"])])
        # This returns once ovs-vswitchd has taken the change.
        box.run("ovs-vsctl", "--timeout=30", "set", "Open_vSwitch", ".", "external_ids:owner=hybridsdn-lab")
        yield "kernel" if kernel else "user"


def spread_over_cores(box: Sandbox, hosts: Iterable[list[str]]) -> None:
    """Give the one thread that forwards in userspace a core, and the kernel's receive work another.

    Otherwise that thread also runs the hosts' TCP for every packet that it hands over, and a small machine
    cannot fill a fat-tree. `hosts` holds the words that run a command on each host.
    """
    cores = [core for core in os.sched_getaffinity(0) if core < 32]
    if len(cores) < 2:
        return
    forwarding, receiving = random.sample(cores, 2)
    os.sched_setaffinity(int((box.folder / "ovs-vswitchd.pid").read_text()), {forwarding})
    steer = f"for queue in /sys/class/net/*/queues/rx-*; do echo {1 << receiving:x} > $queue/rps_cpus; done"
    # A kernel without receive packet steering only makes the lab slower.
    with contextlib.suppress(UserError):
        box.run("unshare", "--mount", "sh", "-c", f"mount -t sysfs sysfs /sys && {steer}")
        for host in hosts:
            box.run(*host, "sh", "-c", steer)
