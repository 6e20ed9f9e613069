"""What the writers of results share: stamps, whole files, CSV, and one message on failure."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.errors import RunError
from hpcda.parallel.world import World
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
            "are kept."
        ) from None


def write_whole(world: World, path: Path, write: Callable[[Path], None]) -> None:
    """Let ``write`` fill a file that takes the name ``path`` only when it is whole. Collective."""
    partial = path.with_name(STAGING)
    with world.together(), writing(path):
        if world.is_root:
            path.parent.mkdir(parents=True, exist_ok=True)
    write(partial)
    with world.together(), writing(path):
        if world.is_root:
            partial.replace(path)


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """A CSV file, with the rows' keys as its heading."""
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, rows[0], lineterminator="\n")
        table.writeheader()
        table.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a name for a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell
