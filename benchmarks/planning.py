"""The default engine's quality, speed and memory, through the hybridsdn command.

    python -m benchmarks.planning DATA [PART ...] [--checker SCRIPT] [--hyperx STEM]

DATA has abilene/AbileneTM, and repetita/NAME.graph with a NAME*.demands for each. Exits 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.hyperx_instance import write_instance
from benchmarks.pair_program import solve_by_pairs
from hybridsdn import api
from hybridsdn.planning import optimum
from hybridsdn.planning.offline import Options, problem_for

BUDGET = 1500
FLOWS = 500_000
BACKBONE_SWITCHES = 200
COMPARED = ("shortest-path", "ecmp", "rdsr", "rrjd", "devoflow", "domainflow", "hybridflow", "maxu", "mtmlb", "cfhr")


# A child's rusage would include the memory that this process held when it forked.
MEASURED = """
import atexit, sys
from hybridsdn.cli.main import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr))
main()
"""


def hybridsdn(*arguments: object) -> tuple[dict[str, Any], float]:
    """A command's JSON, and its peak memory in MB."""
    done = subprocess.run(
        [sys.executable, "-c", MEASURED, *map(str, arguments), "--json"], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout), int(done.stderr.split()[-1]) / 1024


class Benchmark:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.data, self.checker, self.stem = options.data, options.checker, options.hyperx
        self.scratch = scratch
        self.missed = 0

    def report(self, line: str, met: bool = True) -> None:
        self.missed += not met
        print(line if met else f"{line}  MISSED", flush=True)

    def plan(self, graph: Path, demands: Path, budget: int = BUDGET) -> tuple[dict[str, Any], float]:
        plan, memory = hybridsdn("plan", graph, demands, "--rule-budget", budget)
        if self.checker:
            (self.scratch / "plan.json").write_text(json.dumps(plan))
            command = [sys.executable, self.checker, graph, demands, self.scratch / "plan.json", str(budget)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return plan, memory

    def generated(self, flows: int) -> Path:
        stem = self.scratch / f"hyperx-{flows}"
        if not stem.with_suffix(".graph").exists():
            write_instance(stem, flows)
        return stem

    def replay(self, algorithm: str, every: int) -> tuple[str, dict[str, Any]]:
        week, _ = hybridsdn(
            "replay", "abilene", self.data / "abilene/AbileneTM", "--algorithm", algorithm, "--every", every
        )
        figures = (
            f"{week['mean_quality']:.2%}, {week['mean_rerouted_flows']:.2f} flows moved, {week['mean_rules']:.1f} rules"
        )
        return (
            f"Abilene, {week['matrices']} matrices, {algorithm}: {figures}, {week['mean_solve_seconds']:.3f} s each",
            week,
        )

    def abilene(self) -> None:
        line, week = self.replay("default", 1)
        self.report(line, week["mean_quality"] >= 0.985 and week["mean_rerouted_flows"] <= 15)

    def methods(self) -> None:
        for algorithm in ("default", *COMPARED):
            self.report(self.replay(algorithm, 21)[0])

    def backbones(self) -> None:
        for graph in sorted((self.data / "repetita").glob("*.graph")):
            demands = next(graph.parent.glob(f"{graph.stem}*.demands"))
            plan, memory = self.plan(graph, demands)
            network = api.load_topology(graph)
            problem, _, _ = problem_for(network, api.load_traffic(demands, network), 0, Options(time_limit=1800))
            small = len(network.switches) <= BACKBONE_SWITCHES
            best = optimum.solve(problem).utilization if small else plan["lower_bound"]
            quality, moved = best / plan["max_utilization"], plan["rerouted_flows"] / plan["flows"]
            self.report(
                f"{graph.stem}, {len(network.switches)} switches, {plan['flows']} flows: {quality:.1%} "
                f"(shortest paths {best / plan['shortest_path_max_utilization']:.0%}, "
                f"bound {plan['lower_bound'] / best:.1%}), "
                f"{moved:.1%} moved, at most {plan['max_rules']} rules, {plan['solve_seconds']:.2f} s, {memory:.0f} MB",
                not small or (quality >= 0.97 and moved <= 0.1),
            )

    def hyperx(self) -> None:
        stem = self.stem or self.generated(FLOWS)
        files = stem.with_suffix(".graph"), stem.with_suffix(".demands")
        best, baseline = solve_by_pairs(stem, "highs")
        _, interior = solve_by_pairs(stem, "highs-ipm")
        self.report(f"HyperX, pair program: {best:.4f} in {baseline:.1f} s, or {interior:.1f} s by interior point")
        for budget in (BUDGET, 600, 300, 100, 0):
            plan, memory = self.plan(*files, budget)
            quality, seconds = best / plan["max_utilization"], plan["solve_seconds"]
            self.report(
                f"HyperX, budget {budget}: {quality:.1%} "
                f"(shortest paths {best / plan['shortest_path_max_utilization']:.0%}), "
                f"{plan['rerouted_flows']} moved, at most {plan['max_rules']} rules, {seconds:.2f} s "
                f"({baseline / seconds:.0f} and {interior / seconds:.0f} times faster), {memory:.0f} MB",
                budget != BUDGET or (quality >= 0.95 and baseline >= 20 * seconds and memory < 1000),
            )

    def scale(self) -> None:
        graph = max((self.data / "repetita").glob("*.graph"), key=lambda path: len(api.load_topology(path).switches))
        demands = next(graph.parent.glob(f"{graph.stem}*.demands"))
        _, heading, *rows = demands.read_text().strip().splitlines()
        tenth = self.scratch / "tenth.demands"
        tenth.write_text("\n".join([f"DEMANDS {len(rows[::10])}", heading, *rows[::10]]))
        one, ten = self.generated(FLOWS), self.generated(10 * FLOWS)
        for name, network, files in (
            (graph.stem, graph, (tenth, demands)),
            ("HyperX", one.with_suffix(".graph"), (one.with_suffix(".demands"), ten.with_suffix(".demands"))),
        ):
            (few, little), (many, much) = (self.plan(network, file) for file in files)
            slower, larger = many["solve_seconds"] / few["solve_seconds"], much / little
            self.report(
                f"{name}, {few['flows']} to {many['flows']} flows: {slower:.1f} times the time "
                f"({many['solve_seconds']:.2f} s) and {larger:.1f} times the memory ({little:.0f} to {much:.0f} MB)",
                max(slower, larger) <= many["flows"] / few["flows"],
            )


def main() -> None:
    parts = ["abilene", "methods", "backbones", "hyperx", "scale"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--checker", type=Path, help="a script that is run on each plan: GRAPH DEMANDS PLAN BUDGET")
    parser.add_argument("--hyperx", type=Path, help="STEM.graph and STEM.demands, in place of a generated instance")
    options = parser.parse_args()
    if set(options.parts) - set(parts) or not options.data.is_dir():
        parser.error(f"give a data folder, then any of {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(options, Path(scratch))
        for part in options.parts or parts:
            getattr(benchmark, part)()
    sys.exit(bool(benchmark.missed))


if __name__ == "__main__":
    main()
