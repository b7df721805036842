"""What the network is: switches, ports, links found by LLDP, hosts, SwIDs and the OSPF area."""
