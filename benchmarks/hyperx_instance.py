"""The hybrid-switching paper's simulated workload, as REPETITA files."""

from pathlib import Path

import numpy as np

from hybridsdn.formats.generated import hyperx

SERVER_SWITCHES = 40
ASSOCIATED_PAIRS = 400


def write_instance(stem: Path, flows: int, seed: int = 1) -> None:
    """9 by 9 switches. Flows are equally often random, to a server, or between associated switches.

    One in five is an elephant of 4 Mbit/s on average, and the rest are mice of 0.25 Mbit/s.
    """
    network, rng = hyperx(9, 9), np.random.default_rng(seed)
    size = len(network.switches)
    with stem.with_suffix(".graph").open("w") as file:
        print(f"NODES {size}\nlabel x y", file=file)
        file.writelines(f"{switch.name} {n % 9} {n // 9}\n" for n, switch in enumerate(network.switches))
        print(f"\nEDGES {len(network.links)}\nlabel src dest weight bw delay", file=file)
        file.writelines(f"{k.name} {k.source} {k.target} 1 {k.capacity / 1e3:.0f} 1\n" for k in network.links)

    ends, kind = rng.integers(size, size=(flows, 2)), rng.integers(3, size=flows)
    ends[kind == 1, 1] = rng.choice(rng.permutation(size)[:SERVER_SWITCHES], (kind == 1).sum())
    ends[kind == 2] = rng.choice(rng.integers(size, size=(ASSOCIATED_PAIRS, 2)), (kind == 2).sum())
    kbit = rng.choice([4000, 250], flows, p=[0.2, 0.8]) * rng.uniform(0.5, 1.5, flows)
    heading = f"DEMANDS {flows}\nlabel src dest bw"
    rows = np.column_stack([np.arange(flows), ends, kbit.round()])
    np.savetxt(stem.with_suffix(".demands"), rows, "flow_%d %d %d %d", header=heading, comments="")
