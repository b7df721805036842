title: Reroutes of several sizes against five-tuples, in small tables
parts:
  - name: Sizes on the HyperX
    network: hyperx:9x9
    hosts: 1620
    link_capacity: 1Gbit
    flows: 500000
    kinds: [random, server-switches, switch-pairs]
    rule_budget: 40
    defaults: [shortest-path, balanced]
    exact_optimum: true
    flow: [five-tuple, auto]
    algorithm: default
    quick: {network: "hyperx:3x3", hosts: 45, link_capacity: 100Mbit, flows: 4000, rule_budget: 4}
