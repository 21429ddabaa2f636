"""The arguments of the functions that take arrays, checked as a config's keys are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.schema import Config


def config_from_sections(**sections: Any) -> Config:
    """Check the sections of a config, whose values may be NumPy's arrays and numbers."""
    return config_from_dict(_plain(sections), Path())


def _plain(value: Any) -> Any:
    """The same value, with Python's lists and numbers in place of NumPy's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
