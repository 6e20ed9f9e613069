"""Small observation files, and loading them without an ensemble."""

import netCDF4
import numpy as np

from hpcda.io.providers.load import load_observations
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import Status, Target
from hpcda.schema import parse

TARGETS = {
    "surface": Target("K", True, "lat", "lon", None),
    "t": Target("K", True, "lat", "lon", "plev", "hPa", "pressure"),
    "u": Target("m s-1", True, "lat", "lon", "plev", "hPa", "pressure"),
    "ch4": Target("ppb", True, "lat", "lon", "z", "m", "height"),
    "column": Target("mol mol-1", True, "lat", "lon", "p", "Pa", "pressure"),
    "sea": Target("degC", True, "lat", "lon", "z", "m", "depth"),
    "model": Target("K", True, "lat", "lon", None, calendar="360_day"),
    "ring": Target(None, False, None, "x", None),
}


def load(world, file, members=3, **settings):
    """The table and the catalogue of one ``[[observations]]`` table."""
    if "types" not in settings:
        settings.setdefault("variable", "surface")
    source = parse(SourceSettings, {"file": file, **settings}, "observations")
    return load_observations(world, [source], TARGETS, members)


def statuses(table):
    return [Status(number).name.lower() for number in table.status]


def rows(table):
    """What the rows say, apart from where in the file they stood."""
    names = ("y", "x", "level", "time", "value", "error", "status")
    return np.stack([getattr(table, name) for name in names], axis=1)


def write_netcdf(path, variables, form="NETCDF4"):
    """``variables`` maps a path to (dimensions, values) or (dimensions, values, attributes)."""
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        for name, (dimensions, values, *rest) in variables.items():
            values, about = np.asarray(values), dict(*rest)
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, length)
            kind = str if values.dtype.kind == "U" else values.dtype
            fill = about.pop("_FillValue", None)
            variable = dataset.createVariable(name, kind, dimensions.split(), fill_value=fill)
            variable[...] = values.astype(object) if kind is str else values
            variable.setncatts(about)
    return path


def dart_sequence(records, claimed=None):
    """Records are (type, value, flag, longitude, latitude, level, vertical code, extra lines)."""
    count = claimed or len(records)
    text = (
        " obs_sequence\nobs_type_definitions\n 2\n 5 RADIOSONDE_TEMPERATURE\n 9 RADIOSONDE_U\n"
        f" num_copies: 1 num_qc: 1\n num_obs: {count} max_num_obs: {count}\n"
        f"observation\nData QC\n first: 1 last: {count}\n"
    )
    for number, (kind, value, flag, lon, lat, level, code, extra) in enumerate(records, 1):
        text += (
            f" OBS {number}\n {value}\n {flag}\n -1 -1 -1\nobdef\nloc3d\n"
            f" {np.radians(lon)} {np.radians(lat)} {level} {code}\nkind\n {kind}\n{extra}"
            " 3600 134775\n 4.0000000000000000\n"
        )
    return text
