import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def require(**packages):
    """Each keyword is a command, with underscores for hyphens, and its value is Debian's package."""
    missing = [package for tool, package in packages.items() if not shutil.which(tool.replace("_", "-"))]
    if missing:
        pytest.fail(f"run: apt-get install {' '.join(missing)}")


def attempt(*command, **options):
    words = list(map(str, command))
    return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=3000, **options)


def run(*command, **options):
    done = attempt(*command, **options)
    assert done.returncode == 0, f"{done.args}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def documented(heading):
    """The commands in the first example under a heading of docs/deployment.md, without their comments."""
    manual = (ROOT / "docs/deployment.md").read_text()
    example = re.search(rf"^## {heading}\n.*?```sh\n(.*?)```", manual, re.DOTALL | re.MULTILINE)[1]
    return [line.partition(" #")[0].strip() for line in example.splitlines()]
