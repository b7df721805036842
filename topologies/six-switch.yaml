# Six switches and four hosts, like the testbed of Xu et al., "Achieving High Scalability Through
# Hybrid Switching in Software-Defined Networking": senders on v1 and v2, and a shortest path
# v1-v2-v4 that they share. The other links are this project's choice.
version: 1
name: six-switch
link_capacity: 100Mbit
switches:
  - {name: v1, hosts: 1}
  - {name: v2, hosts: 1}
  - v3
  - {name: v4, hosts: 1}
  - v5
  - {name: v6, hosts: 1}
links:
  - [v1, v2]
  - [v1, v3]
  - [v2, v3]
  - [v2, v4]
  - [v3, v5]
  - [v4, v5]
  - [v4, v6]
  - [v5, v6]
