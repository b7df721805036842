"""hybridsdn run"""

import os
from typing import Annotated

import typer

from hybridsdn.cli.options import ConfigFile, Runtime


def run(
    config: ConfigFile = None,
    runtime: Annotated[Runtime, typer.Option(case_sensitive=False, help="The OpenFlow framework.")] = Runtime.OS_KEN,
) -> None:
    """Run the whole controller."""
    from hybridsdn.config.schema import CONFIG_VARIABLE
    from hybridsdn.formats.config import load_config
    from hybridsdn.runtime import launcher

    load_config(config)
    if config:
        os.environ[CONFIG_VARIABLE] = str(config)
    if runtime is Runtime.RYU:
        launcher.run_on_ryu()
    else:
        launcher.run_on_os_ken()
