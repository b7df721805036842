"""pyNTM's side of benchmarks.failures. It runs in a Python that has pyNTM, and imports nothing of hybridsdn.

It reads the network, the demands and the cables to fail as JSON, and writes each failure's loads and the time.
"""

import contextlib
import importlib
import json
import sys
import time


def main() -> None:
    pyntm, given = importlib.import_module("pyNTM"), json.load(sys.stdin)
    nodes = [pyntm.Node(f"n{number}") for number in range(given["switches"])]
    interfaces = [
        pyntm.Interface(f"l{number}", weight, capacity, nodes[source], nodes[target], cable)
        for number, (source, target, weight, capacity, cable) in enumerate(given["links"])
    ]
    demands = {
        pyntm.Demand(nodes[source], nodes[target], rate, f"d{number}")
        for number, (source, target, rate) in enumerate(given["demands"])
    }
    model, loads = pyntm.Model(set(interfaces), set(nodes), demands, set()), []
    started = time.monotonic()
    for link in given["fail"]:
        failing = interfaces[link].name, interfaces[link].node_object.name
        with contextlib.redirect_stdout(sys.stderr):
            model.fail_interface(*failing)
            model.update_simulation()
        loads.append([0 if interface.failed else interface.traffic for interface in interfaces])
        model.unfail_interface(*failing)
    json.dump({"loads": loads, "seconds": time.monotonic() - started}, sys.stdout)


if __name__ == "__main__":
    main()
