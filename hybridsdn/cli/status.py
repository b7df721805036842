"""hybridsdn status"""

import json
from collections import Counter, defaultdict
from typing import Any

import typer

from hybridsdn.cli.options import ConfigFile, ControllerUrl, Json
from hybridsdn.cli.output import console, show_figures
from hybridsdn.cli.remote import asking
from hybridsdn.journal import printable
from hybridsdn.measure.reasons import in_words
from hybridsdn.model.units import format_rate

_CAPACITY_SOURCES = {
    "configured": "from the configuration",
    "shaping": "from traffic-control shaping",
    "port": "from the ports' speed",
    "nominal": "guessed from a virtual port's nominal speed",
    "assumed": "guessed, as the ports report no speed",
}


def _faults(status: Any, links: list[Any]) -> list[str]:
    faults = [*status["problems"]]
    faults += [
        f"source {each['name']} is {each['state']}: {each['detail']}"
        for each in status["sources"]
        if not each["healthy"]
    ]
    faults += [f"switches with no connection: {status['absent_switches']}"] if status["absent_switches"] else []
    down = (link for link in links if link["state"] == "down" and link["source"] < link["target"])
    return faults + [f"the link between {link['source']} and {link['target']} is down" for link in down]


def _optimizer(status: Any) -> str:
    if not all(status.get("parts", {}).get(part, True) for part in ("core", "solver")):
        return "FAILING"
    if status["advisory"]:
        gain = f"; moving {status['advised_moves']} flows would give {status['planned_utilization']:.0%}"
        return f"advisory{gain if status['advised_moves'] else ''}"
    return "paused" if status["paused"] else "running"


def _capacities(links: list[Any]) -> str:
    rates = defaultdict(list)
    for link in links:
        rates[link.get("capacity_source")].append(link["capacity"])
    parts = []
    for source, words in _CAPACITY_SOURCES.items():
        if own := rates[source]:
            span = " to ".join(dict.fromkeys(map(format_rate, (min(own), max(own)))))
            parts.append(f"{span} {words}{'' if len(own) == len(links) else f' ({len(own)} directed links)'}")
    return "; ".join(parts)


def _show(status: Any, topology: Any, verdict: str) -> None:
    figures = {
        "Network": f"{verdict}; {status['mode']}",
        "Size": f"{status['switches']} switches, {status['links'] // 2} links, {status['hosts']} hosts",
        "Sources": f"{sum(each['healthy'] for each in status['sources'])} healthy of {len(status['sources'])}"
        if status["sources"]
        else "none, so no flow can be moved",
        "Optimizer": _optimizer(status),
        "Flows": f"{status['elephants']} elephants, {status['reroutes']} reroutes with {status['reroute_rules']} rules",
    }
    if capacities := _capacities(topology["links"]):
        figures["Capacities"] = capacities
    if left_out := sum((Counter(each.get("left_out", {})) for each in status["sources"]), Counter[str]()):
        figures["Left out"] = in_words(left_out)
    if busiest := max(topology["links"], key=lambda link: link["utilization"], default=None):
        figures["Busiest link"] = (
            f"{busiest['source']} > {busiest['target']} at {busiest['utilization']:.0%}; "
            f"default routes would give {status['default_max_utilization']:.0%}"
        )
    if status["reroute_rules"]:
        fullest = max(topology["switches"], key=lambda each: each["reroute_rules"] / (each["rule_budget"] or 1))
        figures["Fullest table"] = (
            f"{fullest['name']}, {fullest['reroute_rules']} of {fullest['rule_budget']} reroute rules"
        )
    if status["drained_links"]:
        figures["Drained"] = f"{status['drained_links'] // 2} links"
    show_figures({name: printable(value) for name, value in figures.items()})


def status(config: ConfigFile = None, controller: ControllerUrl = None, as_json: Json = False) -> None:
    """Show whether the network is healthy. Exits 1 if it is not."""
    with asking(config, controller) as client:
        found, topology = client.status(), client.get("topology")
    faults, standby = _faults(found, topology["links"]), found["role"] == "standby"
    healthy = not faults and (found["ready"] or standby)
    if as_json:
        print(json.dumps({"healthy": healthy, "faults": faults} | found))
    else:
        waiting = "standby" if standby else "converging" if found["switches"] else "waiting for switches"
        _show(found, topology, "needs attention" if faults else "healthy" if found["ready"] else waiting)
        for fault in faults:
            console.print(f"! {printable(fault)}", soft_wrap=True)
    if not healthy:
        raise typer.Exit(1)
