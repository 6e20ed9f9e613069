"""Write the example's files into the working folder. All of them are made up.

The satellite's columns come from a run of ``layers.py`` in which Asia emits 1.5 times its
inventory, and America 0.7 times. hpcda has no part in that run.
"""

import netCDF4
import numpy as np
from layers import LATITUDES, LONGITUDES, PRESSURES, WINDS, Layers

DAYS, SOUNDINGS, ERROR = 12, 80, 1.0
#: Like a sounder in the thermal infrared, the satellite sees little of the air near the ground.
KERNEL = np.array([0.1, 0.5, 1.1, 1.5, 1.5, 1.0])
#: In ppb. Methane falls off aloft.
PROFILE = np.array([1880.0, 1875.0, 1870.0, 1860.0, 1840.0, 1760.0])
AXES = {
    "lat": (["lat"], LATITUDES, "degrees_north"),
    "lon": (["lon"], LONGITUDES, "degrees_east"),
}


def write(path, **variables):
    """Each variable is (dimensions, values, units)."""
    with netCDF4.Dataset(path, "w") as file:
        for name, (dimensions, values, units) in variables.items():
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, "f8", dimensions)
            variable.units, variable[:] = units, values


lat, lon = np.meshgrid(LATITUDES, LONGITUDES, indexing="ij")
north = (lat > 0) & (lat < 60)
asia, america = north & (lon > 60) & (lon < 140), north & (lon > -140) & (lon < -60)
inventory = np.where(asia | america, 1.2e-10, 1e-11)
truth = inventory * np.select([asia, america], [1.5, 0.7], 1.0)
ch4 = PROFILE[:, None, None] + np.zeros(lat.shape)
write(
    "initial.nc",
    **AXES,
    level=(["level"], PRESSURES, "hPa"),
    ch4=(["level", "lat", "lon"], ch4, "ppb"),
)
write(
    "maps.nc",
    **AXES,
    inventory=(["lat", "lon"], inventory, "kg m-2 s-1"),
    u=(["lat", "lon"], WINDS.mean() * np.cos(np.radians(lat)), "m s-1"),
    v=(["lat", "lon"], 0 * lat, "m s-1"),
)

random, soundings = np.random.default_rng(0), []
for hours in range(24, 24 * DAYS + 1, 24):
    ch4 = Layers().advance(ch4, truth, 86400)
    cells = random.choice(lat.size, SOUNDINGS, replace=False)
    seen = PROFILE + KERNEL * (ch4.reshape(len(PROFILE), -1)[:, cells].T - PROFILE)
    values = seen.mean(axis=1) + random.normal(0, ERROR, SOUNDINGS)
    soundings.append([np.full(SOUNDINGS, hours), lat.flat[cells], lon.flat[cells], values])
hours, y, x, values = np.hstack(soundings)
each, profiles = np.ones((len(hours), 1)), ["sounding", "layer"]
write(
    "satellite.nc",
    time=(["sounding"], hours, "hours since 2020-01-01"),
    lat=(["sounding"], y, "degrees_north"),
    lon=(["sounding"], x, "degrees_east"),
    xch4=(["sounding"], values, "ppb"),
    xch4_uncertainty=(["sounding"], ERROR * each[:, 0], "ppb"),
    pressure_levels=(profiles, each * PRESSURES, "hPa"),
    pressure_weights=(profiles, each * np.full(len(PROFILE), 1 / len(PROFILE)), "1"),
    xch4_averaging_kernel=(profiles, each * KERNEL, "1"),
    ch4_profile_apriori=(profiles, each * PROFILE, "ppb"),
)
