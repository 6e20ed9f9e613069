"""Lorenz-96 with half of its stations off by 0.7: `python benchmarks/bias.py [SEED ...]`.

Prints the analysis error without the offsets, with them ignored, and with them estimated.
"""

import json
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from hpcda.cli.main import main

CYCLES, DISCARDED, MEMBERS = 800, 400, 20
CASE = """
model = { name = "lorenz96" }
ensemble = { files = "m*.nc", variables = ["u"] }
grid = { periodic = ["x"] }
observations = [{ file = "obs.csv", variable = "u", error = 1.0 }]
analysis = { method = "letkf" }
localization = { radius = 24 }
inflation = { multiplicative = 1.025 }
cycling = { start = 2024-01-01T00:00:00, window = "1h", step = "1h", keep_observations = true }
"""


def step(x: np.ndarray, dt: float = 0.05) -> np.ndarray:
    def slope(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))


def errors(seed: int, folder: Path) -> dict[str, float]:
    random, x = np.random.default_rng(seed), np.arange(40.0)
    path = [8 + random.normal(size=40)]
    for _ in range(300 + CYCLES):
        path.append(step(path[-1]))
    truth, guess = np.array(path[301:]), path[300] + random.normal(size=40)
    for member in range(MEMBERS):
        fields = {"u": ("x", guess + random.normal(size=40))}
        xr.Dataset(fields, {"x": x}).to_netcdf(folder / f"m{member}.nc")
    (folder / "case.toml").write_text(CASE)
    times = pd.date_range("2024-01-01T01", periods=CYCLES, freq="h")
    values, offset = truth + random.normal(size=truth.shape), 0.7 * (random.permutation(40) < 20)
    found = {}
    for name, size in (("unbiased", 0), ("ignored", 1), ("estimated", 1)):
        rows = {"time": times.repeat(40), "x": np.tile(x, CYCLES)}
        pd.DataFrame(rows | {"value": (values + size * offset).ravel()}).to_csv(
            folder / "obs.csv", index=False
        )
        changes = [f"cycling.end={times[-1].isoformat()}", f"cycling.fields_every={CYCLES}h"]
        changes += ["observations.0.bias=station"] * (name == "estimated")
        command = ["run", str(folder / "case.toml"), "--output", str(folder / name), "--quiet"]
        assert main(command + [word for each in changes for word in ("--set", each)]) == 0
        means = []
        for file in sorted((folder / name / "observations").glob("*.nc"))[DISCARDED:]:
            with netCDF4.Dataset(file) as seen:
                bias = seen["bias"][:] if name == "estimated" else 0.0
                means.append(seen["analysis_mean"][:] - bias)
        found[name] = round(np.sqrt(np.square(means - truth[DISCARDED:]).mean(axis=1)).mean(), 4)
    return found


if __name__ == "__main__":
    for seed in sys.argv[1:] or ["11", "12", "13"]:
        with tempfile.TemporaryDirectory() as folder:
            print(seed, json.dumps(errors(int(seed), Path(folder))), flush=True)
