"""hybridsdn run"""

import os
from typing import Annotated

import typer

from hybridsdn import systemd
from hybridsdn.cli.check import checked_config
from hybridsdn.cli.options import ConfigFile, Runtime


def run(
    config: ConfigFile = None,
    runtime: Annotated[Runtime, typer.Option(case_sensitive=False, help="The OpenFlow framework.")] = Runtime.OS_KEN,
    app: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE_OR_FILE", help="A Ryu or os-ken app of your own to run too. May repeat."),
    ] = None,
    openflow_port: Annotated[int | None, typer.Option(min=1, max=65535, help="In place of 'openflow.port'.")] = None,
    wsapi_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="For Ryu's own web server, if an app uses it.")
    ] = None,
) -> None:
    """Run the whole controller."""
    from hybridsdn.config.schema import CONFIG_VARIABLE
    from hybridsdn.runtime import launcher

    with systemd.checking_configuration():
        checked_config(config)
    if config:
        os.environ[CONFIG_VARIABLE] = str(config)
    apps = [name for given in app or () for name in given.split(",") if name]
    if runtime is Runtime.RYU:
        launcher.run_on_ryu(apps, openflow_port, wsapi_port)
    else:
        launcher.run_on_os_ken(apps, openflow_port)
