"""inflation.nc: what one ``analyse`` has learnt from its innovations, for the next to go on from.

It holds a method's ``fields`` as ``NAME_SLAB(y, x, level, moment)`` on each grid in ascending
order of its coordinates, and its ``notes`` as small vectors.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.grids.slab import Layout
from hpcda.io.attributes import attribute
from hpcda.io.netcdf import opened
from hpcda.io.output import writing
from hpcda.io.results.dataset import result_file
from hpcda.io.stores.gather import write_distributed
from hpcda.version import FORMAT_VERSION

Fields = Mapping[tuple[str, int], Floats]

_TITLE = "Running estimates of inflation and errors"


def write_estimates(
    path: Path, layouts: Sequence[Layout], fields: Fields, notes: Mapping[str, Floats]
) -> None:
    """Write the arrays of ``fields`` and ``notes``. Collective."""
    world = layouts[0].decomposition.world
    with result_file(world, path, _TITLE) as dataset:
        with world.together(), writing(path):
            if dataset is not None:
                _define(dataset, layouts, fields, notes)
        for (name, slab), values in fields.items():
            variable = dataset[f"{name}_{slab}"] if dataset else None
            write_distributed(layouts[slab].decomposition, values, _axes(slab), variable, path)


def read_estimates(
    path: Path, layouts: Sequence[Layout], fields: Fields, notes: Mapping[str, Floats]
) -> None:
    """Fill the arrays of ``fields`` and ``notes`` in place. Collective."""
    with layouts[0].decomposition.world.together(), opened(path) as dataset:
        if attribute(dataset, "title") != _TITLE:
            raise _refusal(path, "it is not the inflation.nc of an analysis")
        if attribute(dataset, "hpcda_format_version", 0) > FORMAT_VERSION:
            raise _refusal(path, "a later hpcda wrote it")
        for name, values in notes.items():
            # A model error that was estimated for all variables together goes to each of them.
            pooled = name == "model_error" and np.size(dataset.variables.get(name)) == 2
            stored = _variable(path, dataset, name, (2,) if pooled else values.shape)
            values[:] = np.resize(stored[:], values.shape)
        for (name, slab), values in fields.items():
            layout, box = layouts[slab], layouts[slab].decomposition.box
            shape = (*layout.grid.shape, *values.shape[2:])
            variable = _variable(path, dataset, f"{name}_{slab}", shape)
            if not np.allclose(attribute(variable, "landmarks", np.inf), _landmarks(layout)):
                raise _refusal(path, "its grid has other coordinates")
            if box.size:
                values[...] = variable[box.slices]
        if not all(np.isfinite(each).all() for each in (*fields.values(), *notes.values())):
            raise _refusal(path, "it holds values that are not finite")


def _axes(slab: int) -> tuple[str, ...]:
    return f"y_{slab}", f"x_{slab}", f"level_{slab}", "moment"


def _landmarks(layout: Layout) -> Floats:
    """The coordinates of a few columns, which tell grids of one shape apart."""
    ny, nx = layout.grid.shape
    columns = np.linspace(0, ny * nx - 1, 4).astype(np.int64)
    return np.nan_to_num(np.concatenate(layout.grid.coordinates(columns)))


def _define(
    dataset: Any, layouts: Sequence[Layout], fields: Fields, notes: Mapping[str, Floats]
) -> None:
    for name, values in notes.items():
        dataset.createDimension(f"{name}_term", len(values))
        dataset.createVariable(name, "f8", (f"{name}_term",))[:] = values
    for (name, slab), values in fields.items():
        lengths = (*layouts[slab].grid.shape, *values.shape[2:])
        for axis, length in zip(_axes(slab), lengths, strict=True):
            if axis not in dataset.dimensions:
                dataset.createDimension(axis, length)
        variable = dataset.createVariable(f"{name}_{slab}", "f8", _axes(slab))
        variable.long_name = "logarithm of the squared factor, and its variance"
        variable.landmarks = _landmarks(layouts[slab])


def _variable(path: Path, dataset: Any, name: str, shape: tuple[int, ...]) -> Any:
    if name not in dataset.variables:
        raise _refusal(path, f"that analysis did not estimate {name}")
    if (found := dataset[name].shape) != shape:
        raise _refusal(path, f"its {name} has the shape {found}, and this analysis needs {shape}")
    return dataset[name]


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: cannot be inflation.previous, since {cause}. Name the file of an analysis with "
        "the same grid, vertical localization and estimates, or remove the key to start afresh."
    )
