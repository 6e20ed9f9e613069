"""The ensemble's estimate of the observations' impact, over the change that really happens.

A twin experiment on Lorenz-96. The actual change comes from a further forecast of each prior mean.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

MODEL = """
import numpy as np

def advance(x, steps, dt=0.05):
    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    for _ in range(steps):
        a = rate(x)
        b = rate(x + dt / 2 * a)
        c = rate(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c))
    return x

class Lorenz:
    def forecast(self, fields, start, end, member):
        return {"u": advance(fields["u"], 1)}
"""
CONFIG = """
model.name = "lorenz:Lorenz"
ensemble = { files = "members.nc", member_dimension = "member", variables = ["u"] }
grid.periodic = ["x"]
twin = { truth = "truth.nc", discard_time = "5d" }
observations = [{ network.stride = 1, variable = "u", error = 1.0 }]
analysis.method = "letkf"
localization.radius = 12

[cycling]
start = 2000-01-01
end = 2000-01-31
window = "6h"
keep_observations = true
impact = true
"""
CASES = [
    ("letkf", "multiplicative=1.05"),
    ("letkf", "relax_perturbations=0.5"),
    ("letkf", "relax_spread=0.9"),
    ("enkf", "multiplicative=1.1"),
    ("pi", "multiplicative=1.1"),
    ("mixture", "multiplicative=1.1"),
]
DISCARDED, MEMBERS = 20, 20


def main() -> None:
    model: dict = {}
    exec(MODEL, model)
    advance, random = model["advance"], np.random.default_rng(0)
    centre = advance(8 + random.normal(size=40), 500)
    states = centre + random.normal(size=(MEMBERS + 1, 40))
    ring = xr.Dataset({"u": (("member", "x"), states)}, {"x": np.arange(40.0)})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ring.isel(member=slice(MEMBERS)).to_netcdf(folder / "members.nc")
        ring.isel(member=MEMBERS).to_netcdf(folder / "truth.nc")
        (folder / "lorenz.py").write_text(MODEL)
        (folder / "case.toml").write_text(CONFIG)
        print("method   inflation                estimate  actual  correlation")
        for number, (method, inflation) in enumerate(CASES):
            out = folder / str(number)
            changes = [f"--set=analysis.method={method}", f"--set=inflation.{inflation}"]
            command = ["run", folder / "case.toml", "--output", out, "--quiet", *changes]
            subprocess.run([sys.executable, "-m", "hpcda", *command], check=True)
            prior = np.array(_each(out / "fields", "u_prior_mean"))
            values = np.array(_each(out / "observations", "value"))[1:]
            actual = ((prior[1:] - values) ** 2 - (advance(prior[:-1], 1) - values) ** 2).mean(1)
            series = xr.load_dataset(out / "history.nc").type_impact.values[0, :-1]
            estimate = json.loads((out / "summary.json").read_text())["impact"][0]["impact"]
            correlation = np.corrcoef(series[DISCARDED:], actual[DISCARDED:])[0, 1]
            figures = f"{estimate:8.4f} {actual[DISCARDED:].mean():7.4f} {correlation:8.2f}"
            print(f"{method:8} {inflation:24} {figures}", flush=True)


def _each(folder: Path, name: str) -> list:
    return [xr.load_dataset(path)[name].values for path in sorted(folder.iterdir())]


if __name__ == "__main__":
    main()
