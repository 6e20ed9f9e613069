"""The files that a path or a pattern in the settings names."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from hpcda.errors import suggest
from hpcda.io.in_memory import held


def matches(pattern: Path) -> list[Path]:
    """The path itself if it exists, or else what fits it, in natural order; perhaps nothing."""
    if held(pattern) is not None or os.path.lexists(pattern):
        return [pattern]
    # A folder that exists is no pattern, even with brackets in its name.
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = str(pattern.relative_to(folder))
    # An accent may be stored with its letter or after it, and macOS and editors differ.
    spellings = {rest, *(unicodedata.normalize(form, rest) for form in ("NFC", "NFD"))}
    names = {n for each in spellings for n in glob.glob(each, root_dir=folder, recursive=True)}
    return [folder / name for name in sorted(names, key=lambda name: (natural(name), name))]


def nothing_matches(pattern: Path) -> str:
    """The end of a message, with the remedy."""
    near = sorted(item.name for item in pattern.parent.glob("*") if item.is_file())
    remedy = suggest(pattern.name, near) if near else "Paths start at the configuration's folder."
    return f"matches {pattern}. {remedy}"


def natural(name: str) -> list[str | int]:
    """A sort key that puts member_2 before member_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
