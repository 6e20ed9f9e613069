"""Set up runs on real observations, and run them in this process."""

import itertools
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import tomli_w
import xarray as xr

from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.io.results.folder import Results
from tests.support.commands import ROOT
from tests.support.fields import noise, write_members, write_table

POINTS, MEMBERS = 12, 5
DRIFT = """
class Drift:
    halo = 0

    def __init__(self, shape=12, rate=1.0, rows=1):
        self.shape, self.rate, self.rows = shape, rate, rows

    def step(self, state, where):
        return state + self.rate
"""


def line(hours=0.0, calendar="standard"):
    """Members of u and v on a line, dated so many hours after 2024-02-28."""
    clock = {"units": "hours since 2024-02-28", "calendar": calendar}
    fields = {n: (("member", "x"), 5 + noise(MEMBERS, POINTS, seed=i)) for i, n in enumerate("uv")}
    return xr.Dataset(fields, {"x": np.arange(float(POINTS)), "time": ((), hours, clock)})


def at(*hours):
    """Times so many hours after 2024-02-28."""
    seconds = np.rint(np.array(hours) * 3600).astype("timedelta64[s]")
    return (np.datetime64("2024-02-28") + seconds).astype(str)


def produce(world, command, config, folder, changes=(), resume=False):
    """What the command line does, for ``Run`` or a class like it; returns the summary."""
    config = Config.load(world, Path(config), changes)
    job = command(world, config)
    config.finish("run")
    with Results(world, Path(folder), job.inputs, resume=resume) as results:
        summary = job.run(results, lambda *_: None) if command is Run else job.run(results)
        results.publish(summary, config.resolved_text())
    return summary


class Cycles:
    """A folder with members, a model that adds 1 each hour, and four windows of six hours."""

    def __init__(self, world, folder):
        self.world, self.folder, self._numbers = world, folder, itertools.count()
        self.config = folder / "case.toml"
        (folder / "drift.py").write_text(DRIFT)
        self.members(line())

    def members(self, dataset):
        self.prior = dataset
        write_members(self.folder, dataset)

    def configure(self, table, source=(), more=(), **sections):
        if table is not None:
            write_table(self.folder / "obs.csv", table)
        document = {
            "model": {"name": "drift:Drift"},
            "cycling": {"end": "2024-02-29", "window": "6h", "step": "1h"},
            "ensemble": {"files": "m[0-9].nc", "variables": ["u"]},
            "observations": [{"file": "obs.csv", "variable": "u", "error": 0.5, **dict(source)}],
            "analysis": {"method": "letkf"},
            "localization": {"taper": "none"},
            "subdomains": {"size": 3},
        }
        document["observations"] += more
        for name, keys in sections.items():
            if keys is None:
                del document[name]
                continue
            merged = {**document.get(name, {}), **keys}
            document[name] = {key: value for key, value in merged.items() if value is not None}
        self.config.write_text(tomli_w.dumps(document))

    def run(self, *changes, resume=False):
        if not resume:
            self.out = self.folder / f"out{next(self._numbers)}"
        return produce(self.world, Run, self.config, self.out, changes, resume)

    def __call__(self, *arguments, **options):
        self.configure(*arguments, **options)
        return self.run()

    def read(self, name):
        return xr.load_dataset(self.out / name, decode_times=False)


def build_ring(folder):
    """Copy the example of an external model, compile it, and prepare its inputs."""
    shutil.copytree(ROOT / "examples/external", folder, dirs_exist_ok=True)
    wheel = list(Path(netCDF4.__file__).parents[1].glob("net[cC][dD][fF]4.libs/libnetcdf*"))
    link = ["-lnetcdf"]
    if wheel:
        link = [f"-I{ROOT / 'tests/support'}", wheel[0], f"-Wl,-rpath,{wheel[0].parent}"]
    compiler = ["cc", "-O2", "-Wall", "-Werror", "-o", "ring", "ring.c"]
    subprocess.run([*compiler, *link], cwd=folder, check=True)
    subprocess.run([sys.executable, "prepare.py"], cwd=folder, check=True)
