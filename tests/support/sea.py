"""One made-up sea on a turned grid, and reports of it, for the files of each ocean model."""

import gsw
import numpy as np

from tests.support.cubes import DEPARTURES, degrees, vectors
from tests.support.fields import write_table

#: The cells along y and x, and the angle from east to x in the middle of the grid.
NY, NX, TURN = 7, 8, np.radians(30)
#: The four members' departures, with mean 0 and standard deviation 1.
SHIFTS = DEPARTURES.values
#: Metres. Together the layers reach the floor.
LAYERS = np.array([10.0, 40, 150, 800])
MIDDLES = np.cumsum(LAYERS) - LAYERS / 2
#: 1 in the sea, and 0 on the land in one corner.
WET = np.ones((NY, NX))
WET[:2, :2] = 0
EAST, NORTH = 0.3, -0.1


def positions(north=0.0, east=0.0, shape=(NY, NX), step=1.0):
    """The latitudes and longitudes of points that lie some fractions of a cell from the centres."""
    j, i = step * np.indices(shape) + np.reshape([north - 3, east - 4], (2, 1, 1))
    x, y = i * np.cos(TURN) - j * np.sin(TURN), i * np.sin(TURN) + j * np.cos(TURN)
    frame = vectors([0, 50, 40], [110, 200, 20])  # east, north and up at 40 N, 20 E
    return degrees(frame[2] + 1e-3 * (x[..., None] * frame[0] + y[..., None] * frame[1]))


PLACE = {key: each[3, 4] for key, each in zip(("lat", "lon"), positions(), strict=True)}


def warmth(depth, shift=0.0):
    """Potential temperature. It also rises along x, so that a wrong position shows."""
    return 15 - 0.01 * depth + 0.2 * (np.arange(NX) - 4) + shift + 0 * WET


def salt(depth, shift=0.0):
    return 35 + 0.001 * depth + 0.1 * shift + 0 * WET


def current(axis, shift, shape=(NY, NX), start=0.5):
    """A component along x (0) or y (1), on edges of which the first is at ``start`` cells."""
    east, north = EAST + 0.1 * shift, NORTH
    turn = TURN + axis * np.pi / 2
    along = np.indices(shape)[1 - axis] + start - (4, 3)[axis]
    return east * np.cos(turn) + north * np.sin(turn) + 0.02 * along


def height(shift):
    return (0.2 + 0.05 * shift) * WET


def reports(depth=100.0):
    """By quantity, its depth, and its mean and spread in the members at ``PLACE``."""
    pressure = gsw.p_from_z(-depth, PLACE["lat"])
    theta, practical = (each(depth, SHIFTS[:, None, None])[:, 3, 4] for each in (warmth, salt))
    absolute = gsw.SA_from_SP(practical, pressure, PLACE["lon"], PLACE["lat"])
    conservative = gsw.CT_from_pt(absolute, theta)
    in_situ = gsw.t_from_CT(absolute, conservative, pressure)
    members = {
        "sea_water_temperature": (depth, in_situ),
        "sea_water_conservative_temperature": (depth, conservative),
        "sea_water_practical_salinity": (depth, practical),
        "sea_water_absolute_salinity": (depth, absolute),
        "eastward_sea_water_velocity": (depth, EAST + 0.1 * SHIFTS),
        "surface_eastward_sea_water_velocity": (None, EAST + 0.1 * SHIFTS),
        "sea_surface_height_above_geoid": (None, 0.2 + 0.05 * SHIFTS),
    }
    return {key: (at, each.mean(), each.std(ddof=1)) for key, (at, each) in members.items()}


def write_reports(folder):
    """The tables that the manual's pages name. Each report is one spread above the members."""
    _, mean, spread = reports()["sea_water_temperature"]
    row = {"quantity": "sea_water_temperature", "value": mean + spread, "error": spread}
    write_table(folder / "profiles.csv", PLACE | {"depth": 100.0} | row)
    write_table(folder / "sst.csv", PLACE | {"value": 16.0})
    write_table(folder / "altimetry.csv", PLACE | {"value": 0.1, "mdt": 0.15})


def write_each(folder, name, member):
    """Write ``member(shift)`` for each member, in a folder of its own."""
    for number, shift in enumerate(SHIFTS):
        (folder / f"mem{number}").mkdir(exist_ok=True)
        member(shift).to_netcdf(folder / f"mem{number}" / name)
