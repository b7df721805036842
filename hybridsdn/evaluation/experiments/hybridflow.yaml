# AbileneTM is Yin Zhang's first week of five-minute matrices, from 1 March 2004, with one matrix on each line.
title: 'Guo et al., "HybridFlow: Achieving Load Balancing in Software-Defined WANs With Scalable Routing"'
parts:
  - name: Abilene
    network: abilene
    traffic: AbileneTM
    unit: abilene
    algorithm: [shortest-path, maxu, hybridflow, default]

claims:
  - {text: "HybridFlow's share of the optimum", paper: 86%, part: Abilene, metric: quality, method: {algorithm: hybridflow}}
  - {text: Flows that HybridFlow moves, paper: 18%, part: Abilene, metric: moved_share, method: {algorithm: hybridflow}}
  - {text: "OSPF's share of the optimum", paper: 66%, part: Abilene, metric: quality, method: {algorithm: shortest-path}}
