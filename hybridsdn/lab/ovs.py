"""An Open vSwitch of the lab's own."""

import contextlib
import ctypes
import os
import random
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from hybridsdn.lab.sandbox import Sandbox, environment, wait_until
from hybridsdn.model.errors import UserError

_PIDFD_GETFD = 438
_SO_SNDBUFFORCE = 32
_SEND_BUFFER_BYTES = 2**28
# To an address that no bridge forwards, with an EtherType for experiments.
_IDLE_FRAME = "0180c200000e02000000000088b5" + 46 * "00"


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


def _vswitchd(box: Sandbox) -> int:
    return int((box.folder / "ovs-vswitchd.pid").read_text())


def give_queues_their_room(box: Sandbox, bridge: str) -> None:
    """Let each link's queue fill to its own limit on the userspace datapath.

    Open vSwitch sends on all ports through one socket, and a queued packet counts against that socket's buffer. At
    Linux's default size all queues together hold about 90 packets, so a few full links make every other lose packets.
    """
    # It opens that socket for its first packet.
    box.run("ovs-ofctl", "-O", "OpenFlow13", "packet-out", bridge, "controller", "all", _IDLE_FRAME)
    pid, libc = _vswitchd(box), ctypes.CDLL(None)
    # Before Linux 5.6 no other process can reach the socket, and the lab does without.
    with contextlib.suppress(OSError), open(os.pidfd_open(pid), "rb", 0) as process:
        for number in os.listdir(f"/proc/{pid}/fd"):
            if (copy := libc.syscall(_PIDFD_GETFD, process.fileno(), int(number), 0)) < 0:
                continue
            try:
                opened = socket.socket(fileno=copy)
            except OSError:
                os.close(copy)
                continue
            with opened:
                if opened.family == socket.AF_PACKET:
                    opened.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)


def spread_over_cores(box: Sandbox, hosts: Iterable[list[str]]) -> None:
    """Give the one thread that forwards in userspace a core, and the kernel's receive work another.

    Otherwise that thread also runs the hosts' TCP for every packet that it hands over, and a small machine
    cannot fill a fat-tree. `hosts` holds the words that run a command on each host.
    """
    cores = [core for core in os.sched_getaffinity(0) if core < 32]
    if len(cores) < 2:
        return
    forwarding, receiving = random.sample(cores, 2)
    os.sched_setaffinity(_vswitchd(box), {forwarding})
    steer = f"for queue in /sys/class/net/*/queues/rx-*; do echo {1 << receiving:x} > $queue/rps_cpus; done"
    # A kernel without receive packet steering only makes the lab slower.
    with contextlib.suppress(UserError):
        box.run("unshare", "--mount", "sh", "-c", f"mount -t sysfs sysfs /sys && {steer}")
        for host in hosts:
            box.run(*host, "sh", "-c", steer)
