"""hybridsdn check"""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn.cli.options import ConfigFile, Json
from hybridsdn.cli.output import console
from hybridsdn.journal import printable
from hybridsdn.model.errors import UserError

if TYPE_CHECKING:
    from hybridsdn.config.schema import Config


def _warnings(config: "Config") -> list[str]:
    from hybridsdn.config.sections import is_loopback
    from hybridsdn.model.addresses import length_of, prefix_of
    from hybridsdn.web.access import token_of

    lengths = {False: config.prefix_length.ipv4, True: config.prefix_length.ipv6}
    small = [at.prefix for at in config.attachments.values() if length_of(at.prefix) > lengths[":" in at.prefix]]
    token, wide = token_of(config.http), not is_loopback(config.http.host)
    possible = {
        "OpenFlow listens beyond loopback with no TLS; set 'openflow.tls'": not is_loopback(config.openflow.host)
        and not config.openflow.tls.key,
        "HTTP has no 'http.token', so callers beyond loopback are refused, monitors too": wide and not token,
        "HTTP sends its token in the clear; set 'http.tls'": wide and token and not config.http.tls.key,
        "'mode: routed' has no 'subnets', so nothing is forwarded": config.mode == "routed" and not config.subnets,
        "with 'new_flows: sdn-path', new flows stop while the controller is away": config.new_flows == "sdn-path",
    }
    found = [text for text, holds in possible.items() if holds]
    if small and config.flow == "prefix-pair":
        holder = prefix_of(small[0], lengths[":" in small[0]])
        found.append(
            f"{small[0]} is only a part of the flows of {holder}, which then cannot move; raise 'prefix_length'"
        )
    return found


def checked_config(path: Path | None) -> "Config":
    """The configuration, once the token and the files that it names have been read too."""
    from hybridsdn.config.schema import CONFIG_VARIABLE
    from hybridsdn.formats.config import load_config
    from hybridsdn.formats.tls import server_context
    from hybridsdn.planning.loading import load_planner
    from hybridsdn.web.access import token_of

    settings = load_config(path)
    token_of(settings.http)
    try:
        server_context(settings.openflow.tls, "openflow", mutual=True)
        server_context(settings.http.tls, "http", mutual=False)
        # The schema has checked the name of a built-in one, whose libraries are slow to import.
        if ":" in settings.algorithm:
            load_planner(settings.algorithm)
    except UserError as error:
        raise UserError(f"{path or os.environ[CONFIG_VARIABLE]}: {error}") from None
    return settings


def check(
    file: Annotated[Path | None, typer.Argument(help="By default the one that HYBRIDSDN_CONFIG names.")] = None,
    config: ConfigFile = None,
    as_json: Json = False,
) -> None:
    """Check a configuration, with its keys, certificates and algorithm. Nothing is started."""
    from hybridsdn.config.schema import CONFIG_VARIABLE

    if not (named := file or config or os.environ.get(CONFIG_VARIABLE)):
        raise UserError("name the file to check")
    settings = checked_config(Path(named))
    warnings = _warnings(settings)
    if as_json:
        print(json.dumps({"ok": True, "warnings": warnings}))
        return
    listed = [
        f"{len(entries)} {key}"
        for key in ("switches", "links", "subnets", "routes", "policies")
        if (entries := getattr(settings, key))
    ]
    for line in (
        f"{named} is valid: {', '.join([settings.mode, *listed])}",
        *(f"warning: {text}" for text in warnings),
    ):
        console.print(printable(line), soft_wrap=True)
