"""``observations.nc``: every observation in input order, with its fate and its fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array
from hpcda.io.netcdf import EPOCH
from hpcda.io.output import writing
from hpcda.io.results.dataset import result_file
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.route import Route
from hpcda.parallel.world import World

#: Rows that rank 0 holds at once.
PIECE = 1 << 17

_LONG_NAMES = {
    "value": "observed value",
    "error": "standard deviation of the observation error",
    "prior_mean": "mean of the prior members' predicted values",
    "prior_spread": "standard deviation of the prior members' predicted values",
    "analysis_mean": "mean of the analysed members' predicted values",
    "analysis_spread": "standard deviation of the analysed members' predicted values",
    "bias": "estimated offset of the value, which analysis_mean includes",
    "perturbation": "perturbation of the observed value for each member",
}
_LEVELS = {
    "pressure": {"standard_name": "air_pressure", "positive": "down"},
    "height": {"positive": "up"},
    "depth": {"standard_name": "depth", "positive": "down"},
}


def write_observations(
    world: World,
    path: Path,
    table: Table,
    catalogue: Catalogue,
    fields: Mapping[str, Array],
) -> None:
    """Write rows that lie anywhere on the ranks. ``fields`` run along ``table``. Collective."""
    total = int(world.reduce(len(table), "sum"))
    columns = _columns(world, table, catalogue, fields)
    order = np.argsort(table.index, kind="stable")
    starts = range(0, total, PIECE)
    bounds = np.searchsorted(table.index[order], [*starts, np.iinfo(np.int64).max])
    with result_file(world, path, "Observations, their status and their fit") as dataset:
        with world.together(), writing(path):
            if dataset is not None:
                _define(dataset, total, columns, catalogue)
        for number, start in enumerate(starts):
            rows = order[bounds[number] : bounds[number + 1]]
            route = Route(world, np.zeros(len(rows), np.int64), rows)
            place = np.argsort(route.send(table.index), kind="stable")
            arrived = {name: route.send(array)[place] for name, (array, _, _) in columns.items()}
            with world.together(), writing(path):
                if dataset is not None:
                    for name, array in arrived.items():
                        dataset[name][start : start + len(array)] = array


def _columns(
    world: World, table: Table, catalogue: Catalogue, fields: Mapping[str, Array]
) -> dict[str, tuple[Array, str, dict[str, Any]]]:
    """Each variable of the file: its rows here, its type and its attributes."""
    variables = dict.fromkeys(kind.variable for kind in catalogue.kinds)
    targets = [catalogue.targets[name] for name in variables if name and name in catalogue.targets]

    def shared(key: str, name: str) -> dict[str, str]:
        found = {getattr(target, key) for target in targets if key == "units" or target.level_kind}
        return {name: found.pop()} if len(found) == 1 and None not in found else {}

    columns: dict[str, tuple[Array, str, dict[str, Any]]] = {}
    if any(target.spherical for target in targets):
        for name, array, way in (("longitude", table.x, "east"), ("latitude", table.y, "north")):
            columns[name] = (array, "f8", {"standard_name": name, "units": f"degrees_{way}"})
    else:
        columns |= {n: (a, "f8", {"long_name": n}) for n, a in (("x", table.x), ("y", table.y))}
    levels = np.where(np.isinf(table.level), np.nan, table.level)
    present = [~np.isnan(levels).all(), ~np.isnan(table.time).all()]
    supplied = "predicted" in table.extra
    has_level, has_time = world.reduce(np.array(present, np.int64), "max")
    if has_level:
        level = _LEVELS.get(shared("level_kind", "kind").get("kind", ""), {})
        about = {"long_name": "level", **level, **shared("level_units", "units")}
        if "units" not in about:  # CF allows no standard name without them
            about.pop("standard_name", None)
        columns["level"] = (levels, "f8", about)
    if has_time:
        calendar = targets[0].calendar if targets else "standard"
        about = {"standard_name": "time", "units": EPOCH, "calendar": calendar}
        columns["time"] = (table.time, "f8", about)
    located = {"coordinates": " ".join(columns)}
    units = {} if supplied or None in variables else shared("units", "units")
    for name, array in {"value": table.value, "error": table.error, **fields}.items():
        about = {"long_name": _LONG_NAMES.get(name, name), **units, **located}
        columns[name] = (array, "f8", about)
    flags = {
        "long_name": "why the observation was or was not assimilated",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    columns["status"] = (table.status, "i1", flags | located)
    columns["type"] = (table.kind, "i4", {"long_name": "index into type_name and type_variable"})
    columns["file"] = (table.source, "i4", {"long_name": "index into file_name"})
    wide = world.reduce(table.line.max(initial=0), "max") >= 2**31
    columns["line"] = (
        table.line,
        "i8" if wide else "i4",
        {"long_name": "line or record in the file, from 1"},
    )
    return columns


def _define(
    dataset: netCDF4.Dataset,
    total: int,
    columns: Mapping[str, tuple[Array, str, dict[str, Any]]],
    catalogue: Catalogue,
) -> None:
    dataset.createDimension("observation", total)
    for name, (array, kind, about) in columns.items():
        if array.ndim > 1 and "member" not in dataset.dimensions:
            dataset.createDimension("member", array.shape[1])
        dimensions = ("observation", "member")[: array.ndim]
        fill = np.nan if kind == "f8" else False
        dataset.createVariable(name, kind, dimensions, fill_value=fill).setncatts(about)
    dataset.createDimension("types", len(catalogue.kinds))
    dataset.createDimension("files", len(catalogue.files))
    for name, dimension, words in (
        ("type_name", "types", [kind.name for kind in catalogue.kinds]),
        ("type_variable", "types", [kind.variable or "" for kind in catalogue.kinds]),
        ("type_units", "types", [catalogue.units(kind) for kind in catalogue.kinds]),
        ("file_name", "files", catalogue.files),
    ):
        variable = dataset.createVariable(name, str, (dimension,))
        variable.long_name = name.replace("_", " ")
        for place, word in enumerate(words):
            variable[place] = word
