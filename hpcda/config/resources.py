"""The memory that ``hpcda analyse`` may use, and the place for what does not fit."""

from dataclasses import dataclass
from pathlib import Path

from hpcda.schema import setting


@dataclass(frozen=True, kw_only=True)
class ResourceSettings:
    """``[resources]``, for ``hpcda analyse``."""

    memory_mb: float | None = setting(
        "The most memory that one rank may use, in MB; members that do not fit are kept in scratch "
        "files. By default, four fifths of the rank's share of its node or job.",
        None,
        above=0,
    )
    scratch: Path | None = setting(
        "The folder for the scratch files of members that do not fit in memory, such as a node's "
        "own disk; by default the output folder.",
        None,
    )
