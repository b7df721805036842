# The paper gives no capacities or rates. These are those of its authors' hybrid-switching paper.
title: >-
  Zhao et al., "Hybrid Routing by Joint Optimization of Per-Flow Routing and Tag-Based Routing in
  Software-Defined Networks"
parts:
  - &tags
    name: Tags on the fat-tree
    network: fat-tree:8
    hosts: 1920
    flows: [100000, 200000, 400000, 600000]
    default_routes: [destination, tags]
    algorithm: shortest-path
    quick: {network: "fat-tree:4", hosts: 120, flows: [500, 2000]}
  - <<: *tags
    name: Tags on the HyperX
    network: hyperx:9x9
    hosts: 1620
    quick: {network: "hyperx:4x4", hosts: 160, flows: [500, 2000]}
  - &hybrid
    name: Hybrid routing on the fat-tree
    network: fat-tree:8
    hosts: 1920
    flows: [100000, 200000, 400000, 600000]
    rule_budget: 5000
    algorithm: [per-flow, domainflow, rrjd, default]
    quick: {network: "fat-tree:4", hosts: 120, link_capacity: 100Mbit, flows: [500, 2000], rule_budget: 100}
  - <<: *hybrid
    name: Deployment delay
    flows: 400000
    deploy_time: [500ms, 1s, 2s, 4s]
    quick: {network: "fat-tree:4", hosts: 120, link_capacity: 100Mbit, flows: 2000, deploy_time: [50ms, 200ms]}

claims:
  - &against-destinations
    text: TRPS has fewer rules than destination routes, HyperX, 400,000 flows
    paper: 65%
    part: Tags on the HyperX
    metric: mean_rules
    change: less
    where: {flows: 400000}
    method: {default_routes: tags}
    against: {default_routes: destination}
    ours: {default_routes: tags}
  - <<: *against-destinations
    text: The same on the fat-tree, 600,000 flows
    part: Tags on the fat-tree
    where: {flows: 600000}
  - <<: *against-destinations
    text: TRPS has less control traffic, fat-tree, 600,000 flows
    paper: 75%
    part: Tags on the fat-tree
    metric: default_bytes
    where: {flows: 600000}
  - <<: *against-destinations
    text: The same, read with a packet-in for each flow that misses
    paper: 75%
    part: Tags on the fat-tree
    metric: miss_bytes
    where: {flows: 600000}
  - &against-domainflow
    text: RRJD has more throughput than DomainFlow, fat-tree, 400,000 flows, over the delays
    paper: 43%
    part: Deployment delay
    metric: throughput
    change: more
    method: {algorithm: rrjd}
    against: {algorithm: domainflow}
  - <<: *against-domainflow
    text: The same, read as the throughput that the network can support
    metric: supported_throughput
  - <<: *against-domainflow
    text: RRJD has a lower maximum load than DomainFlow, fat-tree, over the numbers of flows
    paper: 23%
    part: Hybrid routing on the fat-tree
    metric: max_utilization
    change: less
