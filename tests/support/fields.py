"""Make ensembles of files and analyse them in this process."""

import itertools
from pathlib import Path

import netCDF4
import numpy as np
import tomli_w
import xarray as xr

from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.io.results.folder import Results

MEMBERS = 6
LAT = {"units": "degrees_north"}
LON = {"units": "degrees_east"}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def plain(members=MEMBERS):
    """Temperatures on three pressure levels of a small region, and a surface field."""
    return xr.Dataset(
        {
            "t": (("member", "lev", "lat", "lon"), 280 + noise(members, 3, 9, 12), {"units": "K"}),
            "ps": (("member", "lat", "lon"), 1000 + noise(members, 9, 12, seed=1)),
        },
        {
            "lev": ("lev", [200.0, 500, 800], {"units": "hPa"}),
            "lat": ("lat", np.arange(40.0, 49), LAT),
            "lon": ("lon", np.arange(-5.0, 7), LON),
        },
    )


def soundings(count=30, seed=0):
    """Observations of :func:`plain`."""
    lat, lon, level = np.random.default_rng(seed).uniform((40, -5, 200), (48, 6, 800), (count, 3)).T
    return {"lat": lat, "lon": lon, "level": level, "value": 280 + noise(count, seed=seed + 1)}


def write_table(path, columns):
    rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True)
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in [columns, *rows]))


def write_members(folder, dataset, **options):
    """One file for each member; returns their pattern."""
    for member in range(dataset.sizes["member"]):
        dataset.isel(member=member).to_netcdf(Path(folder, f"m{member + 1}.nc"), **options)
    return "m*.nc"


def stored(path, name):
    """A variable's numbers as the file holds them."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        return dataset[name][...]


def run(world, config, folder, changes=()):
    """Analyse into a new ``folder``; returns the summary."""
    offline = SingleAnalysis(world, Config.load(world, Path(config), changes))
    with Results(world, Path(folder), inputs=offline.inputs) as results:
        summary = offline.run(results)
        results.publish(summary, "")
    return summary


class Output:
    """What an analysis wrote."""

    def __init__(self, folder, summary):
        self.folder, self.summary = folder, summary
        self.analysis = xr.load_dataset(folder / "analysis.nc", decode_times=False)
        self.observations = xr.load_dataset(folder / "observations.nc", decode_times=False)
        self.status = self.observations.status.values.tolist()
        self.prior = self.observations.prior_mean.values

    def member(self, name="prior.nc"):
        return xr.load_dataset(self.folder / "members" / name, decode_times=False)


class Case:
    """A folder in which analyses are set up and run."""

    def __init__(self, world, folder):
        self.world, self.folder, self._numbers = world, folder, itertools.count()

    def configure(self, prior, table, variable="t", ensemble=(), source=(), **sections):
        """Write a configuration. ``prior`` is a dataset with members, or names files."""
        settings = {"files": prior, "variables": [variable]}
        if isinstance(prior, xr.Dataset):
            prior.to_netcdf(self.folder / "prior.nc")
            settings.update(files="prior.nc", member_dimension="member")
        first = {"file": "obs.csv", "variable": variable, "error": 0.5, **dict(source)}
        if table is not None:
            write_table(self.folder / "obs.csv", table)
        document = {
            "ensemble": {**settings, **dict(ensemble)},
            "observations": [{k: v for k, v in first.items() if v is not None}],
            "analysis": {"method": "letkf"},
            "localization": {"radius": 300},
            "subdomains": {"size": [4]},
            **sections,
        }
        (self.folder / "case.toml").write_text(
            tomli_w.dumps({k: v for k, v in document.items() if v is not None})
        )
        return self.folder / "case.toml"

    def __call__(self, *arguments, **options):
        folder = self.folder / f"out{next(self._numbers)}"
        return Output(folder, run(self.world, self.configure(*arguments, **options), folder))
