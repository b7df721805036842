# The Internet2 Abilene backbone with its capacities and OSPF weights of April 2003,
# as recorded in Yin Zhang's AbileneTM data set. ATLA-M5 is in Atlanta, and is drawn a little aside.
version: 1
name: abilene
link_capacity: 9.92Gbit
switches:
  - {name: ATLA-M5, hosts: 1, position: [-83.0, 31.5]}
  - {name: ATLAng, hosts: 1, position: [-84.4, 33.8]}
  - {name: CHINng, hosts: 1, position: [-87.6, 41.8]}
  - {name: DNVRng, hosts: 1, position: [-105.0, 40.8]}
  - {name: HSTNng, hosts: 1, position: [-95.5, 29.8]}
  - {name: IPLSng, hosts: 1, position: [-86.2, 39.8]}
  - {name: KSCYng, hosts: 1, position: [-96.6, 39.0]}
  - {name: LOSAng, hosts: 1, position: [-118.2, 34.0]}
  - {name: NYCMng, hosts: 1, position: [-74.0, 40.8]}
  - {name: SNVAng, hosts: 1, position: [-122.0, 37.4]}
  - {name: STTLng, hosts: 1, position: [-122.3, 47.6]}
  - {name: WASHng, hosts: 1, position: [-77.0, 38.9]}
links:
  - {between: [ATLA-M5, ATLAng], weight: 1}
  - {between: [ATLAng, HSTNng], weight: 1176}
  - {between: [ATLAng, IPLSng], weight: 587, capacity: 2.48Gbit}
  - {between: [ATLAng, WASHng], weight: 846}
  - {between: [CHINng, IPLSng], weight: 260}
  - {between: [CHINng, NYCMng], weight: 700}
  - {between: [DNVRng, KSCYng], weight: 639}
  - {between: [DNVRng, SNVAng], weight: 1295}
  - {between: [DNVRng, STTLng], weight: 2095}
  - {between: [HSTNng, KSCYng], weight: 902}
  - {between: [HSTNng, LOSAng], weight: 1893}
  - {between: [IPLSng, KSCYng], weight: 548}
  - {between: [LOSAng, SNVAng], weight: 366}
  - {between: [NYCMng, WASHng], weight: 233}
  - {between: [SNVAng, STTLng], weight: 861}
