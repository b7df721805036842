import json

import pytest

from tests.cli.test_commands import free_ports


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Writes the configuration file, and gives its settings."""
    openflow, http = free_ports()
    file = tmp_path / "config.yaml"
    monkeypatch.setenv("HYBRIDSDN_CONFIG", str(file))

    def write(http_settings=None, **settings):
        settings = {"collectors": {"sflow_port": 0, "netflow_port": 0}} | settings
        settings |= {"openflow": {"port": openflow}, "http": {"port": http} | (http_settings or {})}
        file.write_text(json.dumps(settings))
        return settings

    write()
    return write
