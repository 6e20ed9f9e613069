"""final.nc and other fields of a model that has no files of its own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.grids.slab import Layout, Slab
from hpcda.io.results.dataset import result_file
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.gather import guarded_writer, write_distributed


class GridFile:
    """A grid in a new netCDF file, which rank 0 writes from every rank's box. Collective."""

    def __init__(self, path: Path, layout: Layout, dataset: Any, suffix: str = "") -> None:
        self.path, self.layout = path, layout
        #: The open file on rank 0, and None on the others.
        self.dataset = dataset
        self.axes = _axes(layout, suffix)
        self._suffix = suffix
        with guarded_writer(layout.decomposition.world) as own:
            if dataset is not None:
                own.attempt(path, _add_axes, dataset, layout, suffix)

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
            if not isinstance(self.layout.grid, RectilinearGrid):
                variable.coordinates = " ".join(_coordinates(self.layout, self._suffix))
            return variable

        with guarded_writer(decomposition.world) as own:
            variable = own.attempt(self.path, define) if decomposition.world.is_root else None
        write_distributed(decomposition, values, (*self.axes, *leading), variable, self.path)


@contextmanager
def grid_file(path: Path, layout: Layout) -> Iterator[GridFile]:
    """Create the file with its coordinates, and close it. Collective."""
    world = layout.decomposition.world
    with result_file(world, path) as dataset:
        yield GridFile(path, layout, dataset)


def write_final(path: Path, slab: Slab, truth: Floats | None, **notes: str) -> None:
    """``state(member, [row,] [y,] x)`` and ``truth([row,] [y,] x)``. Collective."""
    row = "row" if slab.values.shape[2] > 1 else None
    with grid_file(path, slab.layout) as file:
        file.write("state", slab.values, (row, "member"), long_name="last analysis", **notes)
        if truth is not None:
            file.write("truth", truth[..., 0], (row,), long_name="truth at the last analysis")


def write_ensemble(path: Path, slabs: Sequence[Slab], ensemble: Ensemble) -> None:
    """``state(member, [row,] [y,] x)`` of an ensemble from files. Collective.

    Each further grid of staggered variables adds ``state_1`` and so on, with axes of its own.
    """
    with result_file(slabs[0].layout.decomposition.world, path) as dataset:
        for number, slab in enumerate(slabs):
            suffix, rows = f"_{number}" * bool(number), slab.values.shape[2]
            file = GridFile(path, slab.layout, dataset, suffix)
            fields = [field for field in ensemble.fields if field.slab == number]
            places = ", ".join(f"{f.name} {f.rows.start}:{f.rows.stop}" for f in fields)
            leading = (f"row{suffix}" if rows > 1 else None, "member")
            file.write(
                f"state{suffix}", slab.values, leading, long_name="last analysis", rows=places
            )


def write_fields(
    path: Path, slabs: Sequence[Slab], fields: Mapping[tuple[str, int], Floats]
) -> None:
    """An outcome's diagnostic fields on the first slab's grid. Collective."""
    with grid_file(path, slabs[0].layout) as file:
        for (name, number), values in fields.items():
            if number == 0:
                row = f"{name}_row" if values.shape[2] > 1 else None
                file.write(name, values, (row,), long_name=name.replace("_", " "))


def _coordinates(layout: Layout, suffix: str) -> tuple[str, str]:
    y, x = ("latitude", "longitude") if layout.grid.metric.spherical else ("y", "x")
    return y + suffix, x + suffix


def _axes(layout: Layout, suffix: str) -> tuple[str | None, str]:
    plain = isinstance(layout.grid, RectilinearGrid)
    y, x = _coordinates(layout, suffix) if plain else (f"j{suffix}", f"i{suffix}")
    return (y if layout.grid.shape[0] > 1 else None), x


def _add_axes(dataset: Any, layout: Layout, suffix: str) -> None:
    grid, (ny, nx) = layout.grid, layout.grid.shape
    lengths = {name: n for name, n in zip(_axes(layout, suffix), (ny, nx), strict=True) if name}
    for name, length in lengths.items():
        dataset.createDimension(name, length)
    for axis, name in enumerate(_coordinates(layout, suffix)):
        if not isinstance(grid, RectilinearGrid):
            dimensions, columns = tuple(lengths), np.arange(ny * nx)
        elif name in lengths:
            dimensions, columns = (name,), np.arange(nx) if axis else np.arange(ny) * nx
        else:
            continue
        variable = dataset.createVariable(name, "f8", dimensions)
        variable[:] = grid.coordinates(columns)[axis].reshape(variable.shape)
        if grid.metric.spherical:
            variable.standard_name = ("latitude", "longitude")[axis]
            variable.units = ("degrees_north", "degrees_east")[axis]
        elif np.array_equal(variable[:], np.arange(variable.size)):
            variable.long_name, variable.units = f"grid cell along {name}", "1"
        else:
            variable.long_name = f"{name}, in the units of the members' files"
