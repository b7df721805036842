# For the container. Its ports are published on the host's loopback only; see compose.yaml.
openflow: {host: 0.0.0.0}
http: {host: 0.0.0.0}
collectors:
  host: 0.0.0.0
  exporters: [172.16.0.0/12, 192.168.0.0/16]
