"""fluxes.nc and totals.csv: the results of an inversion."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Layout
from hpcda.io.netcdf import EPOCH
from hpcda.io.output import writing
from hpcda.io.results.states import GridFile, grid_file
from hpcda.io.stores.gather import write_distributed

MAPS = {
    "prior_flux": "mean flux before any observation",
    "prior_spread": "standard deviation of the flux before any observation",
    "posterior_flux": "mean of the estimated flux",
    "posterior_spread": "standard deviation of the estimated flux",
    "uncertainty_reduction": "1 - posterior_spread / prior_spread",
    "true_flux": "true flux, as a mean over the window",
}
_TOTALS = {
    "prior": "prior_total",
    "prior_spread": "prior_total_spread",
    "posterior": "posterior_total",
    "posterior_spread": "posterior_total_spread",
    "truth": "true_total",
}


class FluxFile:
    """An open fluxes.nc. Every method is collective."""

    def __init__(self, file: GridFile, units: str) -> None:
        self._file, self._units = file, units

    def write(self, window: int, maps: Mapping[str, Floats]) -> None:
        """Store each (ny, nx, categories) of ``maps`` in a window. Window 0 comes first."""
        file = self._file
        for name, values in maps.items():
            if window == 0:
                units = "1" if name == "uncertainty_reduction" else self._units
                dimensions = ("window", "category", *filter(None, file.axes))
                self.add(name, dimensions, None, long_name=MAPS[name], units=units)
            variable = None if file.dataset is None else file.dataset[name]
            axes, fixed = (*file.axes, "category"), {"window": window}
            write_distributed(file.layout.decomposition, values, axes, variable, file.path, fixed)

    def write_totals(
        self, times: Sequence[float], regions: Sequence[str], totals: Mapping[str, Floats]
    ) -> None:
        """Store the windows' middles, and ``totals`` (windows, regions) in Tg a year."""
        about = {"standard_name": "time", "long_name": "middle of the window", "units": EPOCH}
        self.add("time", ("window",), np.array(times), calendar="standard", **about)
        self.add("region_name", ("region",), np.array(regions, object), long_name="region")
        for key, values in totals.items():
            name = _TOTALS[key]
            words = name.replace("_", " ")
            self.add(name, ("window", "region"), values, long_name=words, units="Tg yr-1")

    def add(self, name: str, dimensions: tuple[str, ...], values: Any, **notes: str) -> None:
        """Define a variable, and store ``values`` that rank 0 has, unless they are None."""
        dataset, world = self._file.dataset, self._file.layout.decomposition.world
        with world.together(), writing(self._file.path):
            if dataset is not None:
                for dimension, length in zip(dimensions, np.shape(values), strict=False):
                    if dimension not in dataset.dimensions:
                        dataset.createDimension(dimension, length)
                kind = "f8" if values is None else str if values.dtype == object else values.dtype
                variable = dataset.createVariable(name, kind, dimensions)
                variable.setncatts(notes)
                if values is not None:
                    variable[:] = values


@contextmanager
def flux_file(
    path: Path, layout: Layout, categories: Sequence[str], first_steps: Ints, units: str
) -> Iterator[FluxFile]:
    """Create the file with its coordinates, and close it. Collective."""
    with grid_file(path, layout) as grid:
        file, steps = FluxFile(grid, units), first_steps.astype(np.int32)
        file.add("first_step", ("window",), steps, long_name="model steps before the window")
        file.add("category_name", ("category",), np.array(categories, object), long_name="category")
        yield file


def total_rows(
    regions: Sequence[str], categories: Sequence[str], figures: Mapping[str, Floats]
) -> list[dict[str, Any]]:
    """A row for each region and category, from ``figures`` (regions, categories)."""
    return [
        {"region": regions[r], "category": categories[c]}
        | {name: float(f"{each[r, c]:.6g}") for name, each in figures.items()}
        for r, c in np.ndindex(len(regions), len(categories))
    ]
