"""What every writer of results shares: the stamp of a netCDF file, and one message on failure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.errors import RunError
from hpcda.version import FORMAT_VERSION, VERSION

#: The subfolder of an output folder in which results wait until all of them are whole.
STAGING = ".partial"


def stamp(dataset: Any) -> None:
    """Mark a new netCDF result with its conventions and versions."""
    dataset.Conventions = "CF-1.8"
    dataset.source = f"hpcda {VERSION}"
    dataset.history = "Written by hpcda; config.toml beside this file repeats the run."
    dataset.hpcda_version = VERSION
    dataset.hpcda_format_version = FORMAT_VERSION
    if "title" not in dataset.ncattrs():
        dataset.title = f"hpcda {Path(dataset.filepath()).stem}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into one message. netCDF raises RuntimeError for some."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        shown = Path(*(part for part in path.parts if part != STAGING))
        raise RunError(
            f"{shown}: cannot be written ({getattr(error, 'strerror', None) or error}). Check the "
            "free space, quota and permissions there, or choose another --output. Earlier results "
            "are untouched."
        ) from None
