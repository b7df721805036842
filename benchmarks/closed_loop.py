"""The real core and solver on model switches, with simulated flows whose rates follow their paths.

    python -m benchmarks.closed_loop [--k 8] [--seeds 1 2 3] [--streams 1 8]

Each host of a fat-tree sends to one in another pod, so perfect routes give every host its line rate. The solver has its
usual time limit, and its answer comes as late as it took. Exits 1 if a run is under 95% of perfect after three periods.
"""

import argparse
import random
import sys
import time
from collections.abc import Callable

from hybridsdn.control.events import Solved
from hybridsdn.formats.generated import fat_tree
from hybridsdn.planning.decision import decide
from hybridsdn.planning.engine import plan
from hybridsdn.planning.question import SolveRequest
from tests.model.closed_loop import ClosedLoop, Stream
from tests.model.network import ModelNetwork

PERIODS = 3
TARGET = 0.95


def timed_solver(net: ModelNetwork) -> Callable[[], None]:
    """Gives the function that delivers its answer once that is due."""
    answers: list[tuple[float, Solved]] = []

    def solve(request: SolveRequest) -> None:
        started = time.monotonic()
        answer = Solved(decide(request, plan))
        answers.append((net.now + time.monotonic() - started, answer))

    def deliver() -> None:
        if answers and answers[0][0] <= net.now:
            net.post(answers.pop()[1])

    net.solver = solve
    return deliver


def cross_pod(hosts: int, pods: int, rng: random.Random) -> list[int]:
    order, size = rng.sample(range(hosts), hosts), hosts // pods
    while near := [sender for sender, receiver in enumerate(order) if sender // size == receiver // size]:
        one, other = near[0], rng.randrange(hosts)
        order[one], order[other] = order[other], order[one]
    return order


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--k", type=int, default=8)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--streams", type=int, nargs="+", default=[1, 8])
    options = parser.parse_args()
    net = ModelNetwork(fat_tree(options.k)).start()
    deliver, loop, met = timed_solver(net), ClosedLoop(net, top=2000), True
    for streams in options.streams:
        for seed in options.seeds:
            order = cross_pod(len(net.hosts), options.k, random.Random(seed))
            ends = [(sender, net.hosts[receiver]) for sender, receiver in zip(net.hosts, order, strict=True)]
            loop.flows = [Stream(*pair, port=port) for pair in ends for port in range(streams)]
            shares = [loop.run(seconds, deliver).total / len(ends) for seconds in (0, *[1] * PERIODS)]
            each = ", ".join(f"{share:.1%}" for share in shares[1:])
            rules = net.status.reroute_rules
            print(f"{streams} a host, seed {seed}: {shares[0]:.1%} at first, then {each}; {rules} rules", flush=True)
            met &= shares[-1] >= TARGET
            loop.flows = []
            loop.run(5, deliver)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
