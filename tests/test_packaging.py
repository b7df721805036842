import configparser
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
INSTALLED_AS = {"hybridsdn": "hybridsdn", "apps": "hybridsdn/apps", "topologies": "hybridsdn/topologies"}


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    expected = set()
    for folder, installed in INSTALLED_AS.items():
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
        files = (path for path in (source / folder).rglob("*") if path.is_file())
        expected |= {f"{installed}/{path.relative_to(source / folder)}" for path in files}
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, source], check=True, timeout=200)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("hybridsdn/")} == expected
        wheel.extractall(site)

    # With -S the editable install is not seen, only the wheel and the dependencies.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    script = "import hybridsdn.apps.forwarding, hybridsdn.cli.main as cli; print(cli.__file__); cli.main()"
    command = [sys.executable, "-S", "-c", script, "topology", "abilene"]
    shown = subprocess.check_output(command, cwd="/", env=os.environ | {"PYTHONPATH": path}, text=True, timeout=60)
    assert shown.startswith(str(site)) and "12 switches" in shown


@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13"])
def test_the_lock_file_pins_every_dependency_within_its_range(python):
    def applying(lines):
        requirements = [Requirement(line) for line in lines if line.strip() and not line.startswith("#")]
        versions = {"python_version": python, "python_full_version": f"{python}.9"}
        return [each for each in requirements if each.marker is None or each.marker.evaluate(versions)]

    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    declared = "\n".join([setup["options"]["install_requires"], *setup["options.extras_require"].values()])
    locked = {
        canonicalize_name(pin.name): str(pin.specifier).removeprefix("==")
        for pin in applying((ROOT / "requirements.lock").read_text().splitlines())
    }
    for wanted in applying(declared.splitlines()):
        version = locked.get(canonicalize_name(wanted.name))
        assert version and wanted.specifier.contains(version, prereleases=True), f"run .ci/lock for {wanted}"
