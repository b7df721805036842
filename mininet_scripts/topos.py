"""hybridsdn's networks for stock Mininet.

    sudo mn --custom mininet_scripts/topos.py --topo fat-tree,4 --controller remote

The topologies are fat-tree,K  hyperx,ROWS,COLUMNS[,HOSTS]  leaf-spine,LEAVES,SPINES[,HOSTS]  abilene
six-switch  and  file,PATH. mn often runs on another Python than hybridsdn, so this asks the command for them.
"""

import functools
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

from mininet.topo import Topo


def _command() -> str:
    # mn runs this file with no __file__.
    checkout = Path(inspect.getfile(_command)).resolve().parent.parent
    places = (Path(sys.executable).with_name("hybridsdn"), checkout / ".venv/bin/hybridsdn", "hybridsdn")
    found = next(filter(None, (shutil.which(str(place)) for place in places)), None)
    return found or sys.exit("hybridsdn: the command is not installed; run mininet_scripts/setup.sh")


class NamedTopo(Topo):
    def build(self, name: str, *size: int) -> None:
        topology = f"{name}:{'x'.join(map(str, size))}" if size else name
        answer = subprocess.run([_command(), "topology", topology, "--json"], stdout=subprocess.PIPE)
        if answer.returncode:
            sys.exit(answer.returncode)
        network = json.loads(answer.stdout)
        numbers = {switch["name"]: number for number, switch in enumerate(network["switches"], 1)}
        for number, switch in enumerate(network["switches"], 1):
            self.addSwitch(f"s{number}", dpid=f"{switch['dpid']:016x}")
            for _ in range(switch["hosts"]):
                self.addLink(self.addHost(f"h{len(self.hosts()) + 1}"), f"s{number}")
        for link in network["links"]:
            one, other = numbers[link["source"]], numbers[link["target"]]
            if one < other:
                self.addLink(f"s{one}", f"s{other}")


_NAMES = ("fat-tree", "fattree", "hyperx", "leaf-spine", "leafspine", "abilene", "six-switch")
topos = {"file": NamedTopo, **{name: functools.partial(NamedTopo, name) for name in _NAMES}}
