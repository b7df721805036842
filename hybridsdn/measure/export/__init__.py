"""sFlow, NetFlow and IPFIX datagrams in, flow reports out."""
