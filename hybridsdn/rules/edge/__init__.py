"""The rules of edge ports: hosts' VLANs and priority tags, hairpins, and the copying of multicast."""
