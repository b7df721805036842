"""hybridsdn snapshot"""

import csv
import io
import json
import re
import shlex
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.output import console, note
from hybridsdn.cli.remote import asking
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import MAX_REPORTED_FLOWS


def _network(topology: Any) -> str:
    import yaml

    switches, directions = [], defaultdict(list)
    for each in topology["switches"]:
        entry = {"name": each["name"], "dpid": f"0x{each['dpid']}", "rule_budget": each["rule_budget"]}
        switches.append(
            entry | {"hosts": min(each["hosts"], 1000)} | ({"position": each["position"]} if each["position"] else {})
        )
    for link in topology["links"]:
        if link["state"] == "up":
            directions[link["source"], link["target"]].append((link["capacity"], link["weight"]))
    if any(sorted(found) != sorted(directions.get(ends[::-1], [])) for ends, found in directions.items()):
        note("some links weigh differently in their two directions; the file has one weight for both")
    links = [
        {"between": list(ends), "capacity": f"{capacity:.0f}bit", "weight": weight}
        for ends, found in directions.items()
        if ends[0] < ends[1]
        for capacity, weight in found
    ]
    content = {"version": 1, "name": "snapshot", "switches": switches, "links": links}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=200)


def _traffic(topology: Any, flows: Any) -> str:
    # A spreadsheet would run some names as formulas. Those switches go by their datapath ids, which are read too.
    cell = {
        each["name"]: each["name"] if re.fullmatch(r"\w[\w.:/-]*", each["name"]) else str(int(each["dpid"], 16))
        for each in topology["switches"]
    }
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["flow", "source", "target", "demand (bit/s)"])
    for flow in flows:
        if (source := cell.get(flow["path"][0])) and (target := cell.get(flow["path"][-1])):
            writer.writerow([flow["name"], source, target, round(flow["demand"])])
    return text.getvalue()


def snapshot(
    folder: Annotated[Path, typer.Argument(help="For network.yaml and traffic.csv.")] = Path("snapshot"),
    force: Annotated[bool, typer.Option("--force", help="Replace the files if they are there.")] = False,
    config: ConfigFile = None,
    controller: ControllerUrl = None,
    as_json: Json = False,
) -> None:
    """Save the live network and its flows' demands as files that 'plan' reads."""
    with asking(config, controller) as client:
        topology, flows = client.get("topology"), client.get("flows", limit=MAX_REPORTED_FLOWS)
    if not topology["switches"]:
        raise UserError("no switch is connected to the controller")
    files = {folder / "network.yaml": _network(topology), folder / "traffic.csv": _traffic(topology, flows)}
    try:
        if not force and (there := [path for path in files if path.exists()]):
            raise UserError(f"{there[0]} is there already; name another folder, or use --force")
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{error.filename}: cannot write it: {error.strerror}") from None
    if not flows:
        note("no source reports flows, so the traffic file has none")
    elif any(flow["policy"] for flow in flows):
        note("policies are not saved, so 'plan' is free to route their flows any way")
    network, traffic = map(str, files)
    if as_json:
        print(
            json.dumps(
                {"network": network, "traffic": traffic, "switches": len(topology["switches"]), "flows": len(flows)}
            )
        )
    else:
        console.print(
            f"Saved {len(topology['switches'])} switches and {len(flows)} flows. To see what a failure would do:"
        )
        console.print(f"  hybridsdn plan {shlex.join([network, traffic])} --fail SWITCH,SWITCH", soft_wrap=True)
