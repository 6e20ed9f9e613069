"""Time a twin inversion on the sphere as the cells and the windows grow."""

import argparse
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
from common import row

from hpcda.commands.run import choose_experiment
from hpcda.config.document import Config
from hpcda.experiment.cycling import Cycling
from hpcda.parallel.launch import start

#: The side of a square region in cells, and the windows.
SIZES = ((24, 4), (48, 4), (96, 4), (48, 8), (48, 16))
#: In degrees. The region grows and its cells stay, so that each cell has the same work.
CELL = 0.5


def write_inputs(path):
    with netCDF4.Dataset(path, "w") as dataset:
        for name, points in (("lat", np.arange(-90, 91, 5)), ("lon", np.arange(0, 360, 5))):
            dataset.createDimension(name, len(points))
            dataset.createVariable(name, "f8", (name,))[:] = points
        for name, value, units in (("u", 5, "m/s"), ("v", 2, "m/s"), ("f", 1e-10, "kg/m2/s")):
            variable = dataset.createVariable(name, "f8", ("lat", "lon"))
            variable[:], variable.units = value, units


def case(path, side, windows):
    u, v, flux = ({"file": str(path), "variable": name} for name in "uvf")
    edge = side * CELL / 2
    model = {"name": "transport", "species": "ch4", "start": "2020-01-01", "dt": 3600}
    model |= {"resolution": CELL, "region": [-edge, edge] * 2, "u": u, "v": v, "background": 1900}
    prior = {**flux, "error": 0.5, "correlation_length": 200, "correlation_days": 30}
    twin = {"steps": 12 * windows, "observe_every": 6, "observe_stride": 4}
    twin |= {"initial_error": 0.1, "observation_error": 0.5, "source": {"factors": {"all": 1.3}}}
    document = {
        "model": model,
        "flux": {"window": 12, "inventory": [prior]},
        "twin": twin,
        "ensemble": {"size": 40},
        "analysis": {"method": "letkf"},
        "localization": {"radius": 500},
    }
    return Config(Path("inversion.toml"), document)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divides the side of each region")
    shrink, world = parser.parse_args().shrink, start()
    row(world, ["Cells", "Windows", "Seconds", "µs for each cell and window"], head=True)
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder, "inputs.nc"))
        for side, windows in ((side // shrink, windows) for side, windows in SIZES):
            inversion = choose_experiment(world, case(Path(folder, "inputs.nc"), side, windows))
            inversion.start()
            begun = time.perf_counter()
            Cycling(inversion).run()
            seconds = time.perf_counter() - begun
            each = 1e6 * seconds / side**2 / windows
            row(world, [f"{side**2:,}", windows, f"{seconds:.2f}", f"{each:.0f}"])
