"""hybridsdn's controller and networks for stock Mininet.

    sudo mn --custom mininet_scripts/topos.py --controller hybridsdn --link tc,bw=4 --topo fat-tree,4

The topologies are fat-tree,K  hyperx,ROWS,COLUMNS[,HOSTS]  leaf-spine,LEAVES,SPINES[,HOSTS]  abilene
six-switch  and  file,PATH, beside Mininet's own. mn often runs on another Python than hybridsdn, so this
asks the command for them.
"""

import functools
import inspect
import json
import subprocess
import sys
from pathlib import Path

from mininet.topo import Topo

# mn runs this file with no __file__.
sys.path.append(str(Path(inspect.getfile(lambda: None)).resolve().parent.parent))

from hybridsdn.mininet import HybridSDN, find_command


class NamedTopo(Topo):
    def build(self, name: str, *size: int) -> None:
        topology = f"{name}:{'x'.join(map(str, size))}" if size else name
        answer = subprocess.run([find_command(), "topology", topology, "--json"], stdout=subprocess.PIPE)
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
controllers = {"hybridsdn": HybridSDN}
