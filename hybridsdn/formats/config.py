"""Find and read the configuration file."""

import os
from pathlib import Path

from hybridsdn.formats.document import read_document
from hybridsdn.model.config import CONFIG_VARIABLE, Config


def load_config(path: Path | None = None) -> Config:
    """Read `path`, or else the file that HYBRIDSDN_CONFIG names, or else give the defaults."""
    named = path or os.environ.get(CONFIG_VARIABLE)
    return read_document(Path(named), Config) if named else Config()
