import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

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
