"""Find a class from ``module:Name``: ours from the tables of names, or a user's own."""

import importlib
import sys
from pathlib import Path
from typing import Any

from hpcda.schema import SettingError


def builtin(spec: str) -> Any:
    """Import on demand, so that a run pays only for the parts that it uses."""
    module, _, name = spec.partition(":")
    return getattr(importlib.import_module(module), name)


def users(spec: str, folder: Path, key: str) -> Any:
    """The object that the setting ``key`` names. Its module may lie beside the configuration."""
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        return builtin(spec)
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise SettingError(
            key,
            f"names {spec!r}, which cannot be loaded ({type(error).__name__}: {error}). Put the "
            f"module in {folder}, or install it.",
        ) from None
