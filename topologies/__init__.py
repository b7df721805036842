"""Ready network files, installed as hybridsdn.topologies so that they load by name."""
