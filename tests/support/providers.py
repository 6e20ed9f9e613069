"""Small global ensembles for providers' files, and a fuzzer for their readers."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from hpcda.errors import InputError
from hpcda.observations.table import Status
from tests.support.fields import LAT, LON, Case, noise

SPREAD = np.array([-1.0, 0, 1])


def _field(name, units, mean, levels=None):
    """The same ``mean`` everywhere, or one for each level."""
    dimensions = ("member", *([levels] if levels else []), "lat", "lon")
    mean = np.reshape(mean, (1, *np.shape(mean), 1, 1))
    shape = (3, *mean.shape[1:-2], 7, 12)
    spread = SPREAD.reshape(3, *[1] * (len(shape) - 1)) * (1 + 0.1 * noise(*shape[1:]))
    return dimensions, mean * (1 + 0.002 * spread), {"units": units, "standard_name": name}


def _globe(fields, **coordinates):
    lat, lon = ("lat", np.linspace(-90, 90, 7), LAT), ("lon", np.arange(0.0, 360, 30), LON)
    return xr.Dataset(fields, {"lat": lat, "lon": lon, **coordinates})


def atmosphere():
    fields = {
        "t": _field("air_temperature", "K", [210, 250, 290], "lev"),
        "u": _field("eastward_wind", "m s-1", [20, 10, 5], "lev"),
        "v": _field("northward_wind", "m s-1", [1, 1, 1], "lev"),
        "ps": _field("surface_air_pressure", "Pa", 1e5),
    }
    return _globe(fields, lev=("lev", [10.0, 500, 1050], {"units": "hPa"}))


def ocean():
    fields = {
        "t": _field("sea_water_temperature", "degC", [15, 5, 2], "depth"),
        "s": _field("sea_water_practical_salinity", "1", [35, 34.5, 34.7], "depth"),
        "ssh": _field("sea_surface_height_above_geoid", "m", 0.5),
    }
    return _globe(fields, depth=("depth", [0.0, 1000, 6000], {"units": "m", "positive": "down"}))


def analyse(world, folder, prior, file, **source):
    """Analyse all fields, and return the table of observations with its codes as words."""
    source = {"file": str(file), "variable": None, "error": None, **source}
    ensemble = {"variables": list(prior.data_vars)}
    folder = Path(tempfile.mkdtemp(dir=folder))
    table = Case(world, folder)(prior, None, ensemble=ensemble, source=source).observations
    frame = table.drop_dims([d for d in table.dims if d != table.value.dims[0]]).to_dataframe()
    frame["status"] = [Status(number).name.lower() for number in frame.status]
    frame["type"] = table.type_name.values[frame.type]
    return frame.reset_index(drop=True)


def fuzz(read, content, alphabet=range(256), count=120):
    """Cut and garble a file. ``read`` must give a message, or usable rows that are all finite."""
    random, alphabet = np.random.default_rng(1), list(alphabet)
    for turn in range(count):
        at, length = random.integers(len(content)), random.integers(1, 4)
        new = bytes(random.choice(alphabet, length).tolist())
        garbled = (
            content[:at] + new + content[at + length - turn % 2 :] if turn % 4 else content[:at]
        )
        with contextlib.suppress(InputError):
            table = read(garbled)
            used = table.status == Status.USED
            assert np.isfinite(table.value[used] + table.error[used] + table.x[used]).all()
