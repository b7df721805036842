"""The hybrid-switching paper's simulated workload, as REPETITA files."""

from pathlib import Path

import numpy as np

from hybridsdn.evaluation.workloads import generate, homes
from hybridsdn.formats.generated import hyperx


def write_instance(stem: Path, flows: int, seed: int = 1) -> None:
    network = hyperx(9, 9, 20)
    with stem.with_suffix(".graph").open("w") as file:
        print(f"NODES {len(network.switches)}\nlabel x y", file=file)
        file.writelines(f"{switch.name} {n % 9} {n // 9}\n" for n, switch in enumerate(network.switches))
        print(f"\nEDGES {len(network.links)}\nlabel src dest weight bw delay", file=file)
        file.writelines(f"{k.name} {k.source} {k.target} 1 {k.capacity / 1e3:.0f} 1\n" for k in network.links)

    made, home = generate(network, flows, seed), homes(network)
    rows = np.column_stack([np.arange(flows), home[made.sender], home[made.receiver], (made.rates / 1e3).round()])
    np.savetxt(
        stem.with_suffix(".demands"),
        rows,
        "flow_%d %d %d %d",
        header=f"DEMANDS {flows}\nlabel src dest bw",
        comments="",
    )
