title: 'Xu et al., "Achieving High Scalability Through Hybrid Switching in Software-Defined Networking"'
parts:
  - &hyperx
    name: No table limit
    network: hyperx:9x9x20
    flows: [100000, 200000, 400000, 600000, 800000]
    default_routes: destination
    algorithm: [devoflow, rdsr, default]
    quick: {network: "hyperx:4x4x4", link_capacity: 40Mbit, flows: [800, 3200]}
  - &limited
    <<: *hyperx
    name: Tables of 1,500
    rule_budget: 1500
    quick: {network: "hyperx:4x4x4", link_capacity: 40Mbit, flows: [800, 3200], rule_budget: 24}
  - <<: *hyperx
    name: Table sizes
    flows: 800000
    rule_budget: [500, 1500, 3000]
    quick: {network: "hyperx:4x4x4", link_capacity: 40Mbit, flows: 3200, rule_budget: [8, 24]}
  - <<: *limited
    name: Skews
    flows: 800000
    skew: [10/90, 20/80, 40/60]
    quick: {network: "hyperx:4x4x4", link_capacity: 40Mbit, flows: 3200, rule_budget: 24}
  - <<: *limited
    name: ECMP default routes
    flows: [200000, 600000]
    defaults: ecmp
  - <<: *limited
    name: Fat-tree
    network: fat-tree:8
    quick: {network: "fat-tree:4", link_capacity: 100Mbit, flows: [500, 2000], rule_budget: 60}
  # 60 flows of 1.5 Mbit/s and 240 of 150 kbit/s.
  - name: Testbed
    network: six-switch
    pairs: [[v1, v4], [v2, v6]]
    flows: 300
    mean_rate: 420kbit
    skew: 20/71.43
    rule_budget: [0, 10, 20, 30, 40, none]
    default_routes: destination
    algorithm: [devoflow, rdsr, default]
    repeats: 20

claims:
  - &against-devoflow
    text: Fewer reroute rules than DevoFlow, HyperX, 600,000 flows
    paper: 80.5%
    part: No table limit
    metric: mean_reroute_rules
    change: less
    where: {flows: 600000}
    method: {algorithm: rdsr}
    against: {algorithm: devoflow}
  - <<: *against-devoflow
    text: More throughput than DevoFlow, 800,000 flows, tables of 1,500
    paper: 63%
    part: Tables of 1,500
    metric: throughput
    change: more
    where: {flows: 800000}
  - <<: *against-devoflow
    text: The same, read as the throughput that the network can support
    paper: 63%
    part: Tables of 1,500
    metric: supported_throughput
    change: more
    where: {flows: 800000}
  - <<: *against-devoflow
    text: Fewer reroute rules than DevoFlow on the testbed's fullest switch
    paper: 46%
    part: Testbed
    metric: max_reroute_rules
    where: {rule_budget: none}
