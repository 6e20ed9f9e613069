"""Files laid out like CICE's restarts and its grid, which have no attributes."""

import numpy as np
import xarray as xr

from tests.support import sea
from tests.support.fields import write_table
from tests.support.sea import WET

CELLS = ("nj", "ni")
AREAS, THICKNESSES = np.array([[0.3, 0.3, 0.25], [0.4, 1.5, 3.0]])[..., None, None]


def member(shift, areas=AREAS):
    area = np.maximum(areas + 0.02 * shift, 0) * WET
    layered = {
        "aicen": area,
        "vicen": area * THICKNESSES,
        "vsnon": area * 0.2,
        "Tsfcn": np.where(area > 0, -10.0, -1.8),
        "qice001": -3.2e8 * (area > 0),
        "sice001": 5.0 * (area > 0),
        "qsno001": -1.2e8 * (area > 0),
    }
    fields = {name: (("ncat", *CELLS), values) for name, values in layered.items()}
    fields |= {"uvel": (CELLS, sea.current(0, shift)), "vvel": (CELLS, sea.current(1, shift))}
    return xr.Dataset(fields, attrs={"myear": 2024, "mmonth": 2, "mday": 1, "msec": 0})


def grid():
    """The cells' north-eastern corners, in radians."""
    lat, lon = ((("ny", "nx"), np.radians(each)) for each in sea.positions(0.5, 0.5))
    return xr.Dataset({"ulat": lat, "ulon": lon})


def write_example(folder):
    sea.write_each(folder, "iced.2024-02-01-00000.nc", member)
    grid().to_netcdf(folder / "grid.nc")
    xr.Dataset({"kmt": (("ny", "nx"), WET)}).to_netcdf(folder / "kmt.nc")
    write_table(folder / "concentration.csv", sea.PLACE | {"value": 0.8})
    write_table(folder / "thickness.csv", sea.PLACE | {"value": 1.55})
