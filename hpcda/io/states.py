"""final.nc and other fields of a model that has no files of its own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.io.ensemble.stream import scribe, write_distributed
from hpcda.io.results import stamp


class GridFile:
    """A new netCDF file on a rectilinear grid, which rank 0 writes from every rank's box."""

    def __init__(self, path: Path, layout: Layout, dataset: Any) -> None:
        self.path, self.layout = path, layout
        #: The open file on rank 0, and None on the others.
        self.dataset = dataset
        self.axes = _axes(layout)

    def write(
        self, name: str, values: Floats, leading: tuple[str | None, ...], **notes: str
    ) -> None:
        """Store ``values`` (ny, nx, ...) as ``name(*leading reversed, y, x)``. Collective.

        ``leading`` names the axes after the first two; None drops one of length one.
        """
        decomposition = self.layout.decomposition

        def define() -> Any:
            for axis, length in zip(leading, values.shape[2:], strict=True):
                if axis and axis not in self.dataset.dimensions:
                    self.dataset.createDimension(axis, length)
            dimensions = [axis for axis in (*reversed(leading), *self.axes) if axis]
            variable = self.dataset.createVariable(name, "f8", dimensions, fill_value=False)
            variable.setncatts(notes)
            return variable

        with scribe(decomposition.world) as own:
            variable = own.attempt(self.path, define) if decomposition.world.is_root else None
        write_distributed(decomposition, values, (*self.axes, *leading), variable, self.path)


@contextmanager
def grid_file(path: Path, layout: Layout) -> Iterator[GridFile]:
    """Create the file with its coordinates, and close it. Collective."""
    world = layout.decomposition.world
    with scribe(world) as own:
        dataset = own.attempt(path, _create, path, layout) if world.is_root else None
    with scribe(world) as own:
        try:
            yield GridFile(path, layout, dataset)
        finally:
            own.close(path, dataset)


def write_final(path: Path, slab: Slab, truth: Floats | None) -> None:
    """``state(member, [row,] [y,] x)`` and ``truth([row,] [y,] x)``. Collective."""
    row = "row" if slab.values.shape[2] > 1 else None
    with grid_file(path, slab.layout) as file:
        file.write("state", slab.values, (row, "member"), long_name="last analysis")
        if truth is not None:
            file.write("truth", truth[..., 0], (row,), long_name="truth at the last analysis")


def write_fields(
    path: Path, slabs: Sequence[Slab], fields: Mapping[tuple[str, int], Floats]
) -> None:
    """An outcome's diagnostic fields on the first slab's grid. Collective."""
    with grid_file(path, slabs[0].layout) as file:
        for (name, number), values in fields.items():
            if number == 0:
                row = f"{name}_row" if values.shape[2] > 1 else None
                file.write(name, values, (row,), long_name=name.replace("_", " "))


def _axes(layout: Layout) -> tuple[str | None, str]:
    y, x = ("latitude", "longitude") if layout.grid.metric.spherical else ("y", "x")
    return (y if layout.grid.shape[0] > 1 else None), x


def _create(path: Path, layout: Layout) -> Any:
    dataset = netCDF4.Dataset(path, "w")
    stamp(dataset)
    ny, nx = layout.grid.shape
    for axis, (name, columns) in enumerate(
        zip(_axes(layout), (np.arange(ny) * nx, np.arange(nx)), strict=True)
    ):
        if name:
            dataset.createDimension(name, len(columns))
            variable = dataset.createVariable(name, "f8", (name,))
            variable[:] = layout.grid.coordinates(columns)[axis]
            if layout.grid.metric.spherical:
                variable.standard_name = name
                variable.units = ("degrees_north", "degrees_east")[axis]
            else:
                variable.long_name, variable.units = f"grid cell along {name}", "1"
    return dataset
