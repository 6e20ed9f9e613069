"""Join the observation files of a run's windows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4

from hpcda.io.netcdf import opened
from hpcda.io.output import writing


def join_observations(parts: Sequence[Path], path: Path) -> None:
    """Write the rows of ``parts`` one after another. A window with no rows may lack variables."""
    sizes = []
    for part in parts:
        with opened(part) as source:
            sizes.append(len(source.dimensions["observation"]))
    with writing(path), netCDF4.Dataset(path, "w") as target:
        target.createDimension("observation", sum(sizes))
        start = 0
        for part, size in zip(parts, sizes, strict=True):
            if not size:
                continue
            with opened(part) as source:
                target.setncatts(source.__dict__)
                for name, variable in source.variables.items():
                    if name not in target.variables:
                        _define(target, variable)
                    by_row = variable.dimensions[0] == "observation"
                    target[name][slice(start, start + size) if by_row else ...] = variable[:]
            start += size


def _define(target: Any, like: Any) -> None:
    for dimension in like.get_dims():
        if dimension.name not in target.dimensions:
            target.createDimension(dimension.name, len(dimension))
    notes = dict(like.__dict__)
    fill = notes.pop("_FillValue", None)
    target.createVariable(like.name, like.dtype, like.dimensions, fill_value=fill).setncatts(notes)
