"""The EtherTypes that the controller tells apart."""

IPV4 = 0x0800
IPV6 = 0x86DD
ARP = 0x0806
DOT1Q = 0x8100
LLDP = 0x88CC
