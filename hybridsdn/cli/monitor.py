"""hybridsdn monitor"""

import logging
import os
import socket
from typing import Annotated

import typer

from hybridsdn.cli.options import ConfigFile
from hybridsdn.model.errors import UserError

log = logging.getLogger(__name__)

MAX_INTERFACES = 512


def monitor(
    interface: Annotated[list[str], typer.Option(help="An interface that a mirror port sends to. May repeat.")],
    config: ConfigFile = None,
    controller: Annotated[
        str | None, typer.Option(metavar="URL", help="By default the configuration's 'http'.")
    ] = None,
) -> None:
    """Find the largest flows on mirror ports, and report them to the controller each period."""
    from hybridsdn.formats.config import load_config
    from hybridsdn.measure.capture import Capture
    from hybridsdn.measure.monitor import watch
    from hybridsdn.web.client import Client
    from hybridsdn.web.reporter import Reporter

    settings = load_config(config)
    names = list(dict.fromkeys(interface))
    if len(names) > MAX_INTERFACES:
        raise UserError(f"one monitor reads at most {MAX_INTERFACES} interfaces; start another")
    if controller and not controller.startswith(("http://", "https://")):
        raise UserError(f"--controller: '{controller}' is not a URL; write it like http://127.0.0.1:8080")
    captures = [Capture(name) for name in names]
    client = Client(controller or settings.http.url)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    log.info("reading %s; reporting to %s every %g s", ", ".join(names), client.url, settings.period)
    reporter = Reporter(client)
    for report in watch(captures, f"{socket.gethostname()}/{os.getpid()}", settings.period, settings.monitor):
        reporter.send(report)
