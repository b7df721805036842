"""hybridsdn mininet-services, which is private to hybridsdn.mininet."""

import contextlib
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import IO

from hybridsdn.model.errors import UserError


def _open_log(path: Path | None) -> IO[bytes]:
    try:
        return path.open("wb") if path else tempfile.NamedTemporaryFile(prefix="hybridsdn-", suffix=".log")
    except OSError as error:
        raise UserError(f"{path}: cannot write the log there: {error.strerror}") from None


def mininet_services(
    config: Path | None = None,
    app: list[str] | None = None,
    runtime: str = "os-ken",
    source: str = "mirror",
    log: Path | None = None,
    openflow_port: int | None = None,
) -> None:
    from hybridsdn.config.schema import CONFIG_VARIABLE
    from hybridsdn.formats.config import load_config
    from hybridsdn.lab.mininet_services import answer, serve

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    options = [f"--runtime={runtime}", *(f"--app={each}" for each in app or ())]
    # Mininet may have ended by the time there is something to tell it.
    with contextlib.suppress(BrokenPipeError):
        try:
            if runtime not in ("ryu", "os-ken"):
                raise UserError(f"runtime={runtime} is unknown; choose from ryu, os-ken")
            settings = load_config(config)
            if config:
                os.environ[CONFIG_VARIABLE] = str(config)
            if openflow_port:
                options.append(f"--openflow-port={openflow_port}")
                openflow = settings.openflow.model_copy(update={"port": openflow_port})
                settings = settings.model_copy(update={"openflow": openflow})
            with _open_log(log) as file:
                serve(settings, options, source == "mirror", file)
        except UserError as error:
            answer(error=str(error))
