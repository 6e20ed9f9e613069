"""An ensemble's files as they move on in time."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.clock import write_date
from hpcda.io.netcdf import EPOCH, open_raw
from hpcda.io.output import writing
from hpcda.io.stores.ensemble import Ensemble
from hpcda.io.stores.formats import format_of
from hpcda.io.stores.netcdf import NetcdfStore
from hpcda.parallel.world import World

_LINKS = ("coordinates", "grid_mapping")


def moved(ensemble: Ensemble, files: Sequence[Path]) -> Ensemble:
    """The same variables in other files, one for each member."""
    fields = tuple(dataclasses.replace(field, files=tuple(files)) for field in ensemble.fields)
    return dataclasses.replace(ensemble, files=tuple(files), members=len(files), fields=fields)


def require_restartable(path: Path, by_program: bool) -> None:
    """Refuse members that a cycling run could not date, or could not hand to a program."""
    store = format_of(path)
    if not store.changes_in_place or (by_program and store is not NetcdfStore):
        raise InputError(
            f"{path}: `hpcda run` needs members in netCDF, or in Zarr for a model in Python. "
            "Convert them, as with xarray, or call `hpcda analyse` between your own forecasts."
        )


def date_members(
    world: World, files: Sequence[Path], seconds: float, calendar: str, records: Mapping[str, int]
) -> None:
    """Set the date in those of ``files`` that have one. Collective."""
    with world.together():
        for path in files[world.rank :: world.size]:
            with writing(path), format_of(path).open_copy(path, path) as store:
                write_date(store, seconds, calendar, records)


def date_result(path: Path, seconds: float, calendar: str) -> None:
    """Set the date in a file of ours; one that has none gets a scalar coordinate."""
    with writing(path), open_raw(path, "r+") as dataset:
        if write_date(dataset, seconds, calendar):
            return
        name = "time"
        while name in dataset.variables or name in dataset.dimensions:
            name = f"analysis_{name}"
        variables = dataset.variables.values()
        # Each coordinate is named by some field, or is a dimension.
        named = {n for each in variables for key in _LINKS for n in text(each, key).split()}
        for variable in variables:
            if variable.name not in dataset.dimensions and variable.name not in named:
                variable.coordinates = f"{text(variable, 'coordinates')} {name}".strip()
        clock = dataset.createVariable(name, "f8", ())
        clock.setncatts({"standard_name": "time", "units": EPOCH, "calendar": calendar})
        clock[...] = seconds
