"""The deployments of docs/deployment.md, run for real on a fresh Debian 12.

They take minutes and download packages, so pytest runs them only when this folder is named.
"""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.deployment.tools import ROOT, require, run


@pytest.fixture(scope="session")
def cache():
    """Where the roots and images are. If DEPLOYMENT_CACHE names a folder, they stay there for the next run."""
    if os.geteuid() != 0:
        pytest.fail("run these tests with sudo")
    if named := os.environ.get("DEPLOYMENT_CACHE"):
        Path(named).mkdir(exist_ok=True)
        yield Path(named).resolve()
    else:
        # pytest's own folders have paths that are too long for sockets.
        with tempfile.TemporaryDirectory(prefix="hybridsdn-", dir="/var/tmp") as name:
            yield Path(name)


@pytest.fixture(scope="session")
def debian(cache):
    """A minimal root, trimmed like Debian's slim image."""
    if not (cache / "debian").exists():
        require(debootstrap="debootstrap")
        root = cache / "unfinished"
        run("debootstrap", "--variant=minbase", "bookworm", root)
        for pattern in ("var/cache/apt/*", "var/lib/apt/lists/*", "usr/share/doc/*", "usr/share/locale/*"):
            run("rm", "-rf", *root.glob(pattern))
        # As in that image, packages start no services while they are installed.
        (root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
        (root / "usr/sbin/policy-rc.d").chmod(0o755)
        # Behind a proxy that inspects TLS, pip needs the machine's own certificate authorities.
        shutil.copytree("/usr/local/share/ca-certificates", root / "usr/local/share/ca-certificates")
        (root / "etc/pip.conf").write_text("[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n")
        root.rename(cache / "debian")
    return cache / "debian"


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """The checkout's files as they are now, without what git ignores."""
    folder = tmp_path_factory.mktemp("clone") / "hybridsdn"
    for name in run("git", "-C", ROOT, "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder
