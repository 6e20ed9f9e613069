"""Small inversions: made-up winds and inventories, and a dense Kalman smoother."""

from pathlib import Path

import netCDF4
import numpy as np

from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.io.results.folder import Results

RADIUS, YEAR = 6371e3, 365.2425 * 86400
LAT, LON = np.arange(90, -91, -3.0), np.arange(0, 360, 3.0)
#: The flux of `sphere`'s inventory north of the equator, in kg m-2 s-1.
EMISSION = 4e-11


def write_map(path, name, values, units, days=None, lat=LAT, lon=LON, **attributes):
    """`values` broadcasts to ([time,] lat, lon). Days count from 2020. Returns its settings."""
    axes = {"time": days, "lat": lat, "lon": lon}
    axes = {key: points for key, points in axes.items() if points is not None}
    with netCDF4.Dataset(path, "w") as dataset:
        for key, points in axes.items():
            dataset.createDimension(key, len(points))
            dataset.createVariable(key, "f8", (key,))[:] = points
        if days is not None:
            dataset["time"].units = "days since 2020-01-01"
        variable = dataset.createVariable(name, "f8", tuple(axes))
        variable.setncatts({"units": units, **attributes})
        variable[:] = np.broadcast_to(values, variable.shape)
    return {"file": str(path), "variable": name}


def rotation(tilt, days=12):
    """The wind of a solid body that turns once in `days`, on an axis `tilt` from the pole."""
    lat, lon, speed = np.radians(LAT)[:, None], np.radians(LON), 2 * np.pi * RADIUS / 86400 / days
    u = np.cos(lat) * np.cos(tilt) + np.sin(lat) * np.cos(lon) * np.sin(tilt)
    return speed * u, -speed * np.sin(lon) * np.sin(tilt)


def transport(folder, winds, days=None, **changes):
    """A `[model]` table."""
    u, v = (
        write_map(folder / f"{n}.nc", n, w, "m/s", days) for n, w in zip("uv", winds, strict=True)
    )
    own = {"species": "ch4", "start": "2020-01-01", "dt": 21600, "resolution": 15}
    return {"name": "transport", **own, "u": u, "v": v, "background": 1800, **changes}


def sphere(folder, twin=True):
    """The document of an inversion, short of observations if it is no twin."""
    centres = np.arange(-85, 90, 10.0)
    flux = EMISSION * (centres > 0)[:, None]
    inventory = write_map(folder / "prior.nc", "flux", flux, "kg m-2 s-1", lat=centres)
    document = {
        "model": transport(folder, rotation(0.5)),
        "flux": {
            "window": 4,
            "lag": 2,
            "inventory": [
                {**inventory, "error": 0.5, "correlation_length": 5000, "correlation_days": 100}
            ],
            "regions": {"west": [0, 90, 180, 0], "east": [0, 90, 0, 180]},
        },
        "ensemble": {"size": 50},
        "analysis": {"method": "letkf"},
        "localization": {"radius": 15000},
        "subdomains": {"size": [5, 7]},
    }
    if twin:
        source = {"factors": {"west": 1.5, "east": 0.6}}
        errors = {"initial_error": 0.01, "observation_error": 0.2}
        document["twin"] = {"steps": 16, "stations": 40, "source": source, **errors}
    else:
        document["flux"] |= {"windows": 3, "initial_error": 0.0}
    return document


def configured(document, changes=None):
    return Config(Path("case.toml"), document, changes)


def invert(world, config, folder, resume=False):
    """Run in this process, into `folder`. Returns the summary."""
    run = Run(world, config)
    config.finish("run")
    with Results(world, folder, resume=resume) as results:
        summary = run.run(results, lambda *_: None)
        results.publish(summary, config.resolved_text())
    return summary


def read(path):
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_mask(False)
        return {name: variable[...] for name, variable in dataset.variables.items()}


def kalman_smoother(step, mean, covariance, walk, observations, error, lag):
    """Each window's flux and spread, given the `lag` windows of observations from its own on.

    q ← step @ q + flux. `mean` and `covariance` are those of the first q and flux, `walk` is the
    covariance of the flux's change, and `observations` is (windows, steps, cells).
    """
    n, estimates = len(step), {}
    for window, values in enumerate(observations):
        if window:  # the newest flux comes last
            grow = np.vstack([np.eye(len(mean)), np.eye(len(mean))[-n:]])
            if window >= lag:
                grow = np.delete(grow, slice(n, 2 * n), axis=0)
            mean, covariance = grow @ mean, grow @ covariance @ grow.T
            covariance[-n:, -n:] += walk
        move = np.eye(len(mean))
        move[:n, :n], move[:n, -n:] = step, np.eye(n)
        for value in values:
            mean, covariance = move @ mean, move @ covariance @ move.T
            gain = np.linalg.solve(covariance[:n, :n] + error**2 * np.eye(n), covariance[:n]).T
            mean, covariance = mean + gain @ (value - mean[:n]), covariance - gain @ covariance[:n]
            covariance = (covariance + covariance.T) / 2
        held = np.stack([mean, np.sqrt(np.diag(covariance))])[:, n:].reshape(2, -1, n)
        estimates |= dict(enumerate(held.swapaxes(0, 1), window + 1 - held.shape[1]))
    return np.stack(list(estimates.values()), axis=1)
