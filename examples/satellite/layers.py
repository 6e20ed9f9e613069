"""A small three-dimensional transport model of methane, to stand in for TM5 or GEOS-Chem.

The globe has six layers of equal weight. The wind blows from the east near the ground and from
the west aloft, so where a plume goes depends on how far it has risen. Mixing is slow upward, and
faster between latitudes. The model is linear and conserves mass.

hpcda calls ``Layers.forecast``. As a program it is ``python layers.py INPUT OUTPUT SECONDS``.
"""

import shutil
import sys

import numpy as np

RADIUS, GRAVITY, AIR_OVER_METHANE = 6371e3, 9.80665, 28.9647 / 16.043
LATITUDES, LONGITUDES = np.arange(-75.0, 90, 30), np.arange(-170.0, 180, 20)
#: The middles of the layers, in hPa, from the ground up; and their winds at the equator, in m/s.
PRESSURES = 1000 * (1 - (np.arange(6) + 0.5) / 6)
WINDS = np.array([-8.0, -2.0, 6.0, 14.0, 22.0, 16.0])
STEP = 10800.0


class Layers:
    def __init__(self, mixing_days=4.0):
        self.upward = STEP / 86400 / mixing_days

    def forecast(self, fields, start, end, member):
        """``fields`` has ch4 (level, lat, lon) in ppb, and flux (lat, lon) in kg m-2 s-1."""
        return {"ch4": self.advance(fields["ch4"], fields["flux"], (end - start).total_seconds())}

    def advance(self, ch4, flux, seconds):
        courant = (WINDS * STEP / (RADIUS * np.radians(20)))[:, None, None]
        widths = np.cos(np.radians(LATITUDES))[:, None]
        faces = 0.01 * np.cos(np.radians(LATITUDES[:-1] + 15))[:, None]
        emitted = 1e9 * AIR_OVER_METHANE * flux * STEP / (1e5 / len(PRESSURES) / GRAVITY)
        for _ in range(round(seconds / STEP)):
            upwind = np.where(courant > 0, np.roll(ch4, 1, axis=2), np.roll(ch4, -1, axis=2))
            ch4 = ch4 + np.abs(courant) * (upwind - ch4)
            southward = faces * np.diff(ch4, axis=1)
            ch4[:, :-1] += southward / widths[:-1]
            ch4[:, 1:] -= southward / widths[1:]
            downward = self.upward * np.diff(ch4, axis=0)
            ch4[:-1] += downward
            ch4[1:] -= downward
            ch4[0] += emitted
        return ch4


if __name__ == "__main__":
    import netCDF4

    source, target, seconds = sys.argv[1:]
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "a") as file:
        file.set_auto_mask(False)
        file["ch4"][:] = Layers().advance(file["ch4"][:], file["flux"][:], float(seconds))
