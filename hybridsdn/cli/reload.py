"""hybridsdn reload"""

import json
import os
from pathlib import Path

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.remote import asking


def reload(config: ConfigFile = None, controller: ControllerUrl = None, as_json: Json = False) -> None:
    """Have the controller read its configuration again, and wait for the outcome. Exits 1 if it is refused."""
    from hybridsdn.runtime.reload_socket import RELOAD_SOCKET_VARIABLE, request_reload

    if not controller and (path := os.environ.get(RELOAD_SOCKET_VARIABLE)):
        changed = request_reload(Path(path))
    else:
        with asking(config, controller) as client:
            changed = client.call("POST", "reload")["changed"]
    print(json.dumps({"changed": changed}) if as_json else f"Reloaded: {', '.join(changed) or 'nothing'} changed")
