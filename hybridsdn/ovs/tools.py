"""Running Open vSwitch's and iproute2's commands."""

import os
import shutil
import subprocess

from hybridsdn.model.errors import UserError

_SECONDS = 120


class ToolError(UserError):
    """A command is missing, has failed or has hung."""


def run_tool(name: str, *arguments: str, stdin: str = "") -> str:
    """Returns its standard output."""
    # A user's PATH often lacks the folders that hold these commands.
    path = shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if path is None:
        raise ToolError(f"{name} is not installed")
    try:
        done = subprocess.run(
            [path, *arguments], input=stdin, capture_output=True, text=True, errors="replace", timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise ToolError(f"{name} did not finish in {_SECONDS} s") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines()
        raise ToolError(lines[-1] if lines else f"{name} ended with status {done.returncode}")
    return done.stdout
