"""Make a small results folder of each kind from synthetic data, inside the test's own process."""

import numpy as np
import tomli_w
import xarray as xr

from hpcda.cli.main import main
from hpcda.errors import log
from hpcda.examples import examples
from tests.support.cycles import Cycles, at
from tests.support.fields import LAT, LON, Case, noise, plain, soundings, write_table


def command(*words):
    """Run a command line, and put back the log that it takes over. Returns the exit status."""
    kept = log.handlers, log.propagate
    try:
        return main([str(word) for word in words])
    finally:
        log.handlers, log.propagate = kept


def produce(verb, config, changes=None):
    """The results of a configuration, in ``results`` beside it."""
    sets = [word for pair in (changes or {}).items() for word in ("--set", "{}={}".format(*pair))]
    folder = config.parent / "results"
    assert command(verb, config, "--output", folder, "--overwrite", "--quiet", *sets) == 0
    return folder


def written(folder, document):
    text = document if isinstance(document, str) else tomli_w.dumps(document)
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def described():
    """:func:`plain`, with all the attributes that CF asks of an input."""
    prior = plain()
    prior.ps.attrs["units"] = "hPa"
    for name, standard in (("lev", "air_pressure"), ("lat", "latitude"), ("lon", "longitude")):
        prior[name].attrs["standard_name"] = standard
    return prior


def twin(folder, changes=None, example="lorenz96-mixture"):
    short = {"twin.steps": 30, "twin.discard": 10, "twin.spin_up": 200}
    return produce("run", written(folder, examples()[example]), short | (changes or {}))


def analysis(folder, prior=None, table=None, **options):
    if table is None:
        table = soundings(60)
        table["lat"][:3] = 60
    prior = described() if prior is None else prior
    return produce("analyse", Case(None, folder).configure(prior, table, **options))


def real_run(folder, keep=True, windows=4, offset=0.0, scatter=0.5):
    """Hourly observations, with a stated error of 0.5, of a truth that grows by 1 an hour."""
    cycles = Cycles(None, folder)
    truth = cycles.prior.u.values[0] * 0.5 + cycles.prior.u.values.mean(axis=0) * 0.5
    hours, x = (each.ravel() for each in np.mgrid[1 : 6 * windows + 1, 0:12:2])
    value = truth[x] + hours + offset * hours + scatter * noise(len(x), seed=5)
    cycles.configure(
        {"time": at(*hours), "x": x, "value": value},
        cycling={"keep_observations": keep, "end": str(at(6 * windows)[0])},
        localization={"taper": "gaspari-cohn", "radius": 1},
    )
    return produce("run", cycles.config)


def inversion(folder, real=False):
    lat, lon = np.arange(-75.0, 90, 30), np.arange(15.0, 360, 30)
    one = np.ones((6, 12))
    xr.Dataset(
        {
            "u": (("lat", "lon"), 15 * one, {"units": "m s-1"}),
            "v": (("lat", "lon"), 0 * one, {"units": "m s-1"}),
            "wetland": (("lat", "lon"), 3e-11 * np.exp(noise(6, 12) / 2), {"units": "kg m-2 s-1"}),
        },
        {"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)},
    ).to_netcdf(folder / "maps.nc")
    u, v, wetland = ({"file": "maps.nc", "variable": name} for name in ("u", "v", "wetland"))
    air = {"species": "ch4", "start": "2015-01-01", "dt": 43200, "resolution": [30]}
    document = {
        "model": {"name": "transport", **air, "u": u, "v": v, "background": 1800},
        "flux": {
            "window": 4,
            "inventory": [{**wetland, "error": 0.4, "correlation_length": 4000}],
            "regions": {"north": [0, 90, -180, 180]},
        },
        "ensemble": {"size": 30},
        "analysis": {"method": "letkf"},
        "localization": {"radius": 12000},
    }
    if real:
        days, north = (each.ravel() for each in np.mgrid[1:7, -45:46:90])
        dates = np.datetime64("2015-01-01") + days.astype("timedelta64[D]")
        value = 1800 + 0.55 * days + 0.2 * noise(12)
        write_table(folder / "air.csv", {"time": dates, "lat": north, "lon": 15, "value": value})
        document["flux"] |= {"windows": 3, "initial_error": 0.1}
        document["observations"] = [{"file": "air.csv", "variable": "ch4", "error": 0.2}]
    else:
        errors = {"initial_error": 0.01, "observation_error": 0.1}
        document["twin"] = {"steps": 12, **errors, "source": {"factors": {"north": 1.5}}}
    return produce("run", written(folder, document))


def search(folder):
    tune = (
        "[tune]\npopulation = 4\ngenerations = 3\nseeds = 1\nfresh_seeds = 2\n[tune.parameters]\n"
    )
    ranges = '"inflation.multiplicative" = [0.8, 1.4]\n"localization.length_scale" = [2, 8]\n'
    config = written(folder, examples()["lorenz96"] + tune + ranges)
    return produce("tune", config, {"twin.steps": 80, "twin.discard": 20, "twin.spin_up": 200})


def first_ensemble(folder):
    described().isel(member=0).to_netcdf(folder / "start.nc")
    settings = {"file": "start.nc", "size": 2, "error": {"t": 1.0}, "length_scale": 200}
    return produce("perturb", written(folder, {"perturb": settings}))


KINDS = {
    "twin": twin,
    "analysis": analysis,
    "real": real_run,
    "inversion": inversion,
    "real-inversion": lambda folder: inversion(folder, real=True),
    "search": search,
    "perturb": first_ensemble,
}
