"""bias.nc: the estimated offsets of stations or types, for the user and for the next analysis."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.io.attributes import attribute
from hpcda.io.netcdf import opened
from hpcda.io.output import stamp, writing
from hpcda.observations.bias import VARIANCE, Biases
from hpcda.parallel.world import World
from hpcda.version import FORMAT_VERSION

_TITLE = "Estimated offsets of the observations"
#: In the order of the estimates' columns, whose variances are stored as their roots.
_NUMBERS = {
    "type_key": "number by which the next analysis knows the type",
    "station_key": "number by which the next analysis knows the station",
    "bias": "offset of the observed values, in the units of the observed variable",
    "bias_error": "standard deviation of the offset's error",
    "bias_prior_error": "the same before any observation",
}


def write_biases(world: World, path: Path, biases: Biases) -> None:
    """Write the groups in the order of their names. Collective."""
    world.on_root(lambda: _write(path, biases.estimates, biases.names()))


def _write(path: Path, estimates: Floats, names: Sequence[tuple[str, str]]) -> None:
    order = sorted(range(len(names)), key=names.__getitem__)
    numbers = estimates[order]
    numbers[:, VARIANCE:] = np.sqrt(numbers[:, VARIANCE:])
    with writing(path), netCDF4.Dataset(path, "w") as dataset:
        dataset.title = _TITLE
        stamp(dataset)
        dataset.createDimension("group", len(order))
        for place, name in enumerate(("type", "station")):
            variable = dataset.createVariable(name, str, ("group",))
            variable.long_name = f"name of the {name}"
            variable[:] = np.array([names[row][place] for row in order], object)
        for (name, long_name), values in zip(_NUMBERS.items(), numbers.T, strict=True):
            variable = dataset.createVariable(name, "f8", ("group",))
            variable.long_name = long_name
            variable[:] = values


def read_biases(path: Path) -> tuple[Floats, list[tuple[str, str]]]:
    """The estimates, and the type and station of each, in the file's order."""
    with opened(path) as dataset:
        complete = {*_NUMBERS, "type", "station"} <= dataset.variables.keys()
        if attribute(dataset, "title") != _TITLE or not complete:
            raise _refusal(path, "it is not the bias.nc of an analysis or a run")
        if attribute(dataset, "hpcda_format_version", 0) > FORMAT_VERSION:
            raise _refusal(path, "a later hpcda wrote it")
        numbers = np.column_stack([np.asarray(dataset[name][:], float) for name in _NUMBERS])
        names = list(zip(dataset["type"][:], dataset["station"][:], strict=True))
    if not (np.abs(numbers) < 1e30).all():
        raise _refusal(path, "it holds values that are missing or not finite")
    numbers[:, VARIANCE:] **= 2
    return numbers, names


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: cannot be observations.bias_previous, since {cause}. Name an earlier bias.nc, or "
        "remove the key to start afresh."
    )
