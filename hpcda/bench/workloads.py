"""The standard workloads, written as the files of an ordinary ``hpcda analyse``.

Each is a doubly periodic square of unit cells with members of unit variance. The first level is
observed at every fourth point each way, and a Gaspari-Cohn radius of 16 reaches about 47 of them.
"""

from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import tomli_w

from hpcda.arrays import Floats

RADIUS = 16.0


@dataclass(frozen=True)
class Workload:
    side: int
    levels: int
    members: int
    error: float
    #: L, if the fields correlate as exp(−r² / 2L²).
    correlation: float = 0.0
    #: The time of PDAF 3.0's faster transform filter for one column, in yardsticks.
    pdaf: float = 1.07
    stride: int = 4

    @property
    def columns(self) -> int:
        return self.side**2

    def write(self, folder: Path, one_file: bool = True) -> Path:
        """Create the members and the observations in ``folder``; returns the configuration."""
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        if one_file:
            with self._create(folder / "prior.nc", ("member",)) as dataset:
                for member in range(self.members):
                    dataset["field"][member] = self._field(rng, self.levels)
        else:
            for member in range(self.members):
                with self._create(folder / f"prior_{member}.nc", ()) as dataset:
                    dataset["field"][:] = self._field(rng, self.levels)
        y, x = np.mgrid[: self.side : self.stride, : self.side : self.stride].reshape(2, -1)
        value = self._field(rng, 1)[0, y, x] + self.error * rng.standard_normal(len(x))
        rows = np.column_stack([x, y, np.zeros(len(x)), value])
        np.savetxt(
            folder / "observations.csv", rows, "%.10g", ",", header="x,y,z,value", comments=""
        )
        files = {"files": "prior.nc", "member_dimension": "member"}
        settings = {
            "ensemble": {
                "variables": ["field"],
                **(files if one_file else {"files": "prior_*.nc"}),
            },
            "grid": {"periodic": ["x", "y"]},
            "observations": [
                {"file": "observations.csv", "variable": "field", "error": self.error}
            ],
            "analysis": {"method": "letkf"},
            "localization": {"radius": RADIUS},
        }
        (folder / "case.toml").write_text(tomli_w.dumps(settings))
        return folder / "case.toml"

    def _create(self, path: Path, leading: tuple[str, ...]) -> netCDF4.Dataset:
        dataset = netCDF4.Dataset(path, "w")
        for name in leading:
            dataset.createDimension(name, self.members)
        for name, length in (("z", self.levels), ("y", self.side), ("x", self.side)):
            dataset.createDimension(name, length)
            axis = dataset.createVariable(name, "f8", (name,))
            axis.axis = name.upper()
            axis[:] = np.arange(length)
        dataset.createVariable("field", "f8", (*leading, "z", "y", "x"))
        return dataset

    def _field(self, rng: np.random.Generator, levels: int) -> Floats:
        white = rng.standard_normal((levels, self.side, self.side))
        if not self.correlation:
            return white
        along = np.exp(-np.square(np.pi * self.correlation * np.fft.fftfreq(self.side)))
        damping = np.outer(along, along) / np.square(along).mean()
        return np.fft.ifft2(np.fft.fft2(white) * damping).real


WORKLOADS = {
    "W1": Workload(256, 1, 40, 0.5),
    "W2": Workload(128, 1, 100, 0.5, pdaf=1.44),
    "W3": Workload(128, 30, 40, 0.5, pdaf=1.08),
    "W4": Workload(256, 1, 40, 0.1, correlation=8.0),
}
