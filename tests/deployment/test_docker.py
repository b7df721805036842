"""The images and compose.yaml, on a Docker daemon of the tests' own."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import environment, sandbox, wait_until
from hybridsdn.lab.traffic import Transfers, ping_all
from tests.deployment.tools import attempt, documented, require, run

pytestmark = pytest.mark.timeout(3600)

TOKEN = "a-token-for-this-test"
START_CONTROLLER, RUN_TESTS = documented("Docker")[1:]


@pytest.fixture(scope="module")
def folder(cache):
    require(dockerd="docker.io", docker_compose="docker-compose")
    if Path("/sys/class/net/docker0").exists():
        pytest.fail("our daemon would delete the bridge docker0; run this on a machine where Docker is not in use")
    folder = cache / "docker"
    folder.mkdir(exist_ok=True)
    # Debian's own client comes first, and talks to no daemon but ours.
    client = {"PATH": f"/usr/bin:/usr/sbin:{os.environ['PATH']}", "DOCKER_CONFIG": f"{folder}/client"}
    with environment(DOCKER_HOST=f"unix://{folder}/socket", DOCKER_CONTEXT="", HYBRIDSDN_TOKEN=TOKEN, **client):
        yield folder


@contextlib.contextmanager
def daemon(folder):
    """In the caller's network namespace, whose addresses, routes and firewall it leaves alone."""
    (folder / "daemon.json").write_text(json.dumps({"deprecated-key-path": str(folder / "key.json")}))
    places = [f"--{option}={folder / option}" for option in ("data-root", "exec-root", "pidfile")]
    network = ["--bridge=none", "--iptables=false", "--ip-forward=false"]
    command = ["dockerd", f"--config-file={folder}/daemon.json", f"--host=unix://{folder}/socket", *places, *network]
    with (folder / "log").open("a") as log:
        # Its mounts end with its mount namespace.
        process = subprocess.Popen(["unshare", "--mount", *command], stdout=log, stderr=log)
    try:
        wait_until(lambda: process.poll() is not None or attempt("docker", "info").returncode == 0, "dockerd")
        assert process.poll() is None, (folder / "log").read_text()
        yield
    finally:
        process.terminate()
        process.wait(60)


@pytest.fixture(scope="module")
def build(folder, debian, clone):
    """Builds with the machine's network. compose runs with none, and finds each step in the cache."""
    with daemon(folder):
        if not run("docker", "images", "--quiet", "debian:12-slim"):
            run("sh", "-c", 'tar -C "$0" -c . | docker import - debian:12-slim', debian)

    def build_image(dockerfile, tag):
        with daemon(folder):
            run("docker", "build", "--network=host", f"--file={dockerfile}", f"--tag={tag}", ".", cwd=clone)
            return int(run("docker", "image", "inspect", "--format={{.Size}}", tag))

    return build_image


def status():
    done = attempt(sys.executable, "-m", "hybridsdn", "status", "--json")
    return json.loads(done.stdout or "{}")


@pytest.fixture(scope="module")
def controller_bytes(build):
    return build("Dockerfile", "controller")


def test_the_controllers_image_is_small_and_can_plan(controller_bytes, folder):
    print(f"the controller's image has {controller_bytes / 1e6:.0f} MB")
    assert controller_bytes < 420e6
    demands = "printf 'source,target,demand\\ns1,s2,1Mbit' >/tmp/demands.csv"
    plan = "hybridsdn plan leaf-spine:2x2 /tmp/demands.csv --algorithm rdsr --plot /tmp/map.png"
    with daemon(folder):
        run("docker", "run", "--rm", "controller", "sh", "-c", f"{demands} && {plan} && ryu-manager --version")


def test_the_documented_command_starts_a_controller_that_moves_a_flow(controller_bytes, folder, clone):
    with (clone / "deploy/config.yaml").open("a") as config:
        config.write("link_capacity: 4Mbit\n")
    with open_lab(leaf_spine(2, 2, 2), mirrored=False) as lab, daemon(folder):
        run(*START_CONTROLLER.split(), cwd=clone)
        lab.connect("127.0.0.1", 6653)
        wait_until(lambda: {"ready": True, "links": 8}.items() <= status().items(), "the network")
        assert ping_all(lab)[0] == 0
        lab.export_flows("sflow", 6343)
        Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90)
        wait_until(lambda: status()["reroutes"], "a reroute")
        with (clone / "deploy/config.yaml").open("a") as config:
            config.write("min_gain: 5%\n")
        assert "min_gain" in run("docker-compose", "exec", "-T", "controller", "hybridsdn", "reload", cwd=clone)
        assert "Traceback" not in run("docker-compose", "logs", cwd=clone)
        run("docker-compose", "down", "--volumes", cwd=clone)


@pytest.fixture(scope="module")
def tests_image(build):
    build("tests/Dockerfile", "tests")


def test_the_tests_image_runs_the_linters_and_tests(tests_image, folder):
    with daemon(folder):
        assert " passed" in run("docker", "run", "--rm", "tests", "mininet_scripts/test.sh", "tests/packets")


def test_the_documented_command_runs_all_tests(tests_image, folder, clone):
    with sandbox(), daemon(folder):
        done = attempt(*RUN_TESTS.split(), cwd=clone)
    if "unable to apply caps" in done.stdout + done.stderr:
        pytest.skip("the image was built, but this machine refuses privileged containers")
    assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]
