"""RRJD, from Zhao et al., "Hybrid Routing by Joint Optimization of Per-Flow Routing and Tag-Based Routing in
Software-Defined Networks".

A flow on its tag route shares a rule for its destination at the ingress and at the egress. Any other path takes a
rule on every switch. Both count against the budget, which the deployment delay has already lowered.
"""

from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pulp
from numpy.random import Generator

from hybridsdn.model.arrays import Ints
from hybridsdn.model.network import Path
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.published.program import (
    Choice,
    PathProgram,
    Shares,
    candidates,
    largest_flows,
    plan_of,
    round_randomly,
)

CANDIDATES = 8

TagRule = tuple[int, int]
"""A switch and a destination."""


def per_flow_rules(problem: Problem, flow: int, path: Path) -> list[int]:
    return [] if path == problem.default_path(flow) else problem.network.visited(path)


def _tag_rules(problem: Problem, flow: int) -> tuple[TagRule, TagRule]:
    destination = int(problem.tree[flow])
    return (int(problem.source[flow]), destination), (int(problem.target[flow]), destination)


def tag_users(problem: Problem, without: list[int]) -> Counter[TagRule]:
    """How many flows use each tag rule when all but some take their tag routes."""
    tagged = problem.demand > 0
    tagged[without] = False
    pairs, users = problem.pairs, Counter[TagRule]()
    counts = np.bincount(pairs.of_flow[tagged], minlength=len(pairs.source))
    for source, tree, count in zip(pairs.source.tolist(), pairs.tree.tolist(), counts.tolist(), strict=True):
        users[source, tree] += count
        users[int(problem.roots[tree]), tree] += count
    return +users


def _on_each_switch(problem: Problem, users: Counter[TagRule]) -> Ints:
    return np.bincount(np.array([switch for switch, _ in users], np.int64), minlength=problem.graph.switches)


def solve_relaxation(problem: Problem) -> Shares:
    """Equation 3. A switch too small for its tag rules alone still gets them, so there is always a solution."""
    flows = largest_flows(problem)
    program = PathProgram(problem, candidates(problem, flows, CANDIDATES))
    needed: dict[TagRule, object] = dict.fromkeys(tag_users(problem, without=flows), 1)
    certain = set(needed)
    # Flows that share their variables need one constraint between them.
    for flow in {id(program.share[flow]): flow for flow in flows}.values():
        for rule in sorted(set(_tag_rules(problem, flow)) - certain):
            if rule not in needed:
                needed[rule] = program.lp.add_variable(f"z_{rule[0]}_{rule[1]}", lowBound=0, upBound=1)
            program.lp += program.share[flow][problem.default_path(flow)] <= needed[rule]
    on_switch = defaultdict(list)
    for (switch, _), rule_needed in needed.items():
        on_switch[switch].append(rule_needed)
    budget = np.maximum(problem.rule_budget, _on_each_switch(problem, tag_users(problem, without=[])))
    tags = {switch: pulp.lpSum(rules) for switch, rules in on_switch.items()}
    program.limit_rules(partial(per_flow_rules, problem), budget, tags)
    return program.least_level()


def remove_rules(problem: Problem, choice: Choice, shares: Shares) -> Plan:
    """Algorithm 2, step 3: on the fullest switch, return the flows likeliest to be tagged to their tag routes."""
    holders = {flow: at for flow, path in choice.items() if (at := per_flow_rules(problem, flow, path))}
    users = tag_users(problem, without=list(holders))
    used = _on_each_switch(problem, users)
    crossing: dict[int, list[int]] = defaultdict(list)
    for flow in sorted(holders, key=lambda flow: shares[flow][problem.default_path(flow)]):
        used[holders[flow]] += 1
        for switch in holders[flow]:
            crossing[switch].append(flow)
    # A returned flow may need a tag rule again, so a switch that was in order can come up once more.
    while over := [
        switch for switch, flows in crossing.items() if flows and used[switch] > problem.rule_budget[switch]
    ]:
        fullest = max(over, key=used.__getitem__)
        while crossing[fullest] and used[fullest] > problem.rule_budget[fullest]:
            if (flow := crossing[fullest].pop()) in holders:
                used[holders.pop(flow)] -= 1
                for rule in _tag_rules(problem, flow):
                    used[rule[0]] += not users[rule]
                    users[rule] += 1
    return plan_of(problem, {flow: choice[flow] for flow in holders}, partial(per_flow_rules, problem))


def plan(problem: Problem, rng: Generator) -> Plan:
    """Relax, round, then remove per-flow rules until every switch is within its limit."""
    shares = solve_relaxation(problem)
    choice = round_randomly(shares, rng)
    return remove_rules(problem, choice, shares)
