"""Find and read the configuration file."""

import os
from pathlib import Path

from hybridsdn.config.schema import CONFIG_VARIABLE, Config
from hybridsdn.formats.document import MAX_BYTES, read_document
from hybridsdn.formats.text import read_text


def load_config(path: Path | None = None) -> Config:
    """Read `path`, or else the file that HYBRIDSDN_CONFIG names, or else give the defaults."""
    named = path or os.environ.get(CONFIG_VARIABLE)
    return read_document(Path(named), read_text(Path(named), MAX_BYTES), Config) if named else Config()
