"""One atmosphere in closed form, which each model's example stores in that model's own way.

Its virtual temperature falls by 6.5 K/km, and its wind turns about a tilted axis, so that it
crosses the poles. MetPy gives the reports, so nothing here comes from hpcda.
"""

import metpy.calc as judge
import numpy as np
import pandas as pd
from metpy.units import units

from tests.support.cubes import vectors

GRAVITY, GAS, LAPSE = 9.80665, 287.04749, 0.0065
#: Four members' departures, with mean 0 and standard deviation 1; and that of the truth.
DEPARTURES, TRUTH = np.array([-1.5, -0.5, 0.5, 1.5]) / np.sqrt(5 / 3), 1.0
DATE = "2024-01-31T06:00:00"
#: The error of each quantity's reports, in SI units.
ALOFT = {
    "air_temperature": 1.0,
    "air_potential_temperature": 1.0,
    "virtual_temperature": 1.0,
    "dew_point_temperature": 1.5,
    "specific_humidity": 3e-4,
    "humidity_mixing_ratio": 3e-4,
    "relative_humidity": 0.08,
    "eastward_wind": 2.0,
    "northward_wind": 2.0,
    "wind_speed": 2.0,
    "geopotential_height": 15.0,
}
AT_STATIONS = {"surface_air_pressure": 80.0, "air_pressure_at_mean_sea_level": 80.0}


def terrain(lat, lon):
    return 400 + 300 * vectors(lat, lon) @ [0.6, 0, 0.8]


class Air:
    """The columns of one member at some places. Levels come before the places' axes."""

    def __init__(self, departure, lat, lon):
        self.departure, self.lat, self.lon = departure, *np.broadcast_arrays(lat, lon)
        self.terrain = terrain(lat, lon)
        self._warmth = 285 - 10 * np.sin(np.radians(self.lat)) + departure
        self.sea_level = 101325 + 100 * departure + 0 * self.terrain
        self.surface = self.pressure(self.terrain)

    def pressure(self, height):
        return self.sea_level * (1 - LAPSE * height / self._warmth) ** (GRAVITY / GAS / LAPSE)

    def virtual(self, pressure):
        return self._warmth * (pressure / self.sea_level) ** (GAS * LAPSE / GRAVITY)

    def height(self, pressure):
        return (self._warmth - self.virtual(pressure)) / LAPSE

    def vapour(self, pressure):
        """The mixing ratio."""
        return 0.004 * (pressure / 1e5) ** 3 * (1 + 0.1 * self.departure) + 0 * self.terrain

    def humidity(self, pressure):
        return self.vapour(pressure) / (1 + self.vapour(pressure))

    def temperature(self, pressure):
        return self.virtual(pressure) / (1 + 0.60782 * self.humidity(pressure))

    def theta(self, pressure):
        return self.temperature(pressure) * (1e5 / pressure) ** (2 / 7)

    def methane(self, pressure):
        return 1e-9 * (1600 + 300 * pressure / 1e5 + 10 * self.departure) + 0 * self.terrain

    def wind_along(self, pressure, directions):
        """The wind's components along unit vectors (..., 3)."""
        flow = np.cross([0.6, 0.3, 0.7], vectors(self.lat, self.lon))
        return (flow * directions).sum(axis=-1) * (35 - 2e-4 * pressure + 2 * self.departure)

    def wind(self, pressure):
        east, north = vectors(0 * self.lat, self.lon + 90), vectors(self.lat + 90, self.lon)
        return self.wind_along(pressure, east), self.wind_along(pressure, north)

    def reports(self, pressure):
        """By quantity, what a sounding measures at ``pressure``."""
        p, t = pressure * units.Pa, self.temperature(pressure) * units.K
        ratio, (east, north) = self.vapour(pressure) * units(""), self.wind(pressure)
        return {
            "air_temperature": t.m,
            "air_potential_temperature": judge.potential_temperature(p, t).m_as("K"),
            "virtual_temperature": judge.virtual_temperature(t, ratio).m_as("K"),
            "dew_point_temperature": judge.dewpoint(judge.vapor_pressure(p, ratio)).m_as("K"),
            "specific_humidity": judge.specific_humidity_from_mixing_ratio(ratio).m_as(""),
            "humidity_mixing_ratio": ratio.m,
            "relative_humidity": judge.relative_humidity_from_mixing_ratio(p, t, ratio).m_as(""),
            "eastward_wind": east,
            "northward_wind": north,
            "wind_speed": np.hypot(east, north),
            "geopotential_height": self.height(pressure),
        }


def soundings(departures, lat, lon):
    """A table of every quantity at each place, as the mean over some ``departures``."""
    pressure = np.random.default_rng(1).uniform(40000, 85000, len(lat))
    each = [Air(departure, lat, lon).reports(pressure) for departure in departures]
    return _table(each, ALOFT, lat=lat, lon=lon, pressure=pressure)


def stations(departures, lat, lon):
    """The same for barometers up to 150 m above or below the terrain."""
    elevation = terrain(lat, lon) + np.random.default_rng(2).uniform(-150, 150, len(lat))
    columns = [Air(departure, lat, lon) for departure in departures]
    each = [
        dict(zip(AT_STATIONS, (c.pressure(elevation), c.sea_level), strict=True)) for c in columns
    ]
    return _table(each, AT_STATIONS, lat=lat, lon=lon, elevation=elevation)


def _table(each, errors, **places):
    means = {name: np.mean([own[name] for own in each], axis=0) for name in errors}
    return pd.concat(
        pd.DataFrame({**places, "quantity": name, "value": means[name], "error": errors[name]})
        for name in errors
    )


def write_reports(folder, lat, lon, departures=(TRUTH,)):
    for name, table in (("soundings", soundings), ("stations", stations)):
        table(departures, lat, lon).to_csv(folder / f"{name}.csv", index=False)


def hybrid(count):
    """The coefficients a, in Pa, and b at the interfaces of some layers, from the top down."""
    eta = np.linspace(0.1, 1, count + 1)
    b = ((eta - 0.1) / 0.9) ** 1.5
    return 1e5 * (eta - b), b


def middles(interfaces):
    return (interfaces[1:] + interfaces[:-1]) / 2


def column(values, like):
    """A profile, shaped to broadcast against a field without levels."""
    return np.reshape(values, (-1, *[1] * np.ndim(like)))


def stamp(date=DATE):
    """A date as WRF and MPAS store it."""
    return "Time", np.array([date.replace("T", "_")], "S")
