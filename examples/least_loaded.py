"""An algorithm of your own: move each flow, largest first, to the path whose busiest link would be least loaded.

    hybridsdn plan TOPOLOGY DEMANDS --algorithm examples/least_loaded.py:plan

For the controller, put `algorithm: examples/least_loaded.py:plan` in its configuration.
"""

from collections import Counter

import numpy as np

from hybridsdn import api

PATHS = 8
"""The candidates for each flow."""


def plan(problem: api.Problem, rng: np.random.Generator) -> api.Plan:
    flows = sorted(api.largest_flows(problem), key=lambda flow: -problem.demand[flow])
    candidates = api.candidates(problem, flows, PATHS)
    load = problem.load(api.Plan({}))
    rules: Counter[int] = Counter()
    moves = {}
    for flow in flows:
        default = problem.default_path(flow)
        load[list(default)] -= problem.demand[flow]
        utilization = (load + problem.demand[flow]) / problem.capacity
        affordable = [
            path
            for path in candidates[flow]
            if all(rules[switch] < problem.rule_budget[switch] for switch in problem.rules_at(flow, path))
        ]
        # Of equals, min takes the first, so a flow that gains nothing stays on its default route and needs no rule.
        best = min([default, *affordable], key=lambda path: utilization[list(path)].max(initial=0))
        load[list(best)] += problem.demand[flow]
        if best != default:
            moves[flow] = best
            rules.update(problem.rules_at(flow, best))
    return api.Plan(moves)
