"""Create a netCDF result on the first rank, and let every rank learn of a failure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcda.io.netcdf import open_raw
from hpcda.io.output import stamp
from hpcda.io.stores.gather import guarded_writer
from hpcda.parallel.world import World


@contextmanager
def result_file(world: World, path: Path, title: str | None = None) -> Iterator[Any]:
    """Create a netCDF result, and close it. It is None on all ranks but the first. Collective."""

    def create() -> Any:
        dataset = open_raw(path, "w")
        dataset.setncatts({"title": title} if title else {})
        stamp(dataset)
        return dataset

    with guarded_writer(world) as own:
        dataset = own.attempt(path, create) if world.is_root else None
    with guarded_writer(world) as own:
        try:
            yield dataset
        finally:
            own.close(path, dataset)
