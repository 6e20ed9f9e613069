"""The standard workloads, written as the files of an ordinary ``hpcda analyse``.

Each is a doubly periodic square of unit cells with members of unit variance and a Gaspari-Cohn
taper. W1 to W4 have about 50 observations in reach of a point. W5 is shaped like a weather
analysis and has 300, and W6 like an analysis of a satellite image and has 790.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import tomli_w

from hpcda.arrays import Floats

_VARIABLES_CORRELATE = 0.5


@dataclass(frozen=True)
class Workload:
    side: int
    levels: int
    members: int
    error: float
    #: L in cells, if the fields correlate as exp(−r² / 2L²).
    correlation: float = 0.0
    #: The same along the levels.
    vertical_correlation: float = 0.0
    variables: int = 1
    #: The first level is observed at every ``spacing``-th point each way, unless there are
    #: ``scattered`` observations for each column, at random places, levels and variables.
    spacing: int = 4
    scattered: float = 0.0
    radius: float = 16.0
    vertical_radius: float | None = None
    #: The time of PDAF 3.0's faster transform filter for one site, in yardsticks.
    pdaf: float = 1.12

    @property
    def sites(self) -> int:
        """The number of local analyses."""
        return self.side**2 * (self.levels if self.vertical_radius else 1)

    @property
    def names(self) -> list[str]:
        return ["field", *(f"field{number}" for number in range(2, self.variables + 1))]

    def tiny(self) -> "Workload":
        """This workload on a tiny grid."""
        return dataclasses.replace(self, side=16, levels=min(self.levels, 3))

    def write(self, folder: Path, one_file: bool = True) -> Path:
        """Create the members and the observations in ``folder``; returns the configuration."""
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        files = {"files": "prior.nc", "member_dimension": "member"}
        if one_file:
            with self._create(folder / "prior.nc", ("member",)) as dataset:
                for member in range(self.members):
                    for name, field in zip(self.names, self._state(rng), strict=True):
                        dataset[name][member] = field
        else:
            files = {"files": "prior_*.nc"}
            for member in range(self.members):
                with self._create(folder / f"prior_{member}.nc", ()) as dataset:
                    for name, field in zip(self.names, self._state(rng), strict=True):
                        dataset[name][:] = field
        settings = {
            "ensemble": {"variables": self.names, **files},
            "grid": {"periodic": ["x", "y"]},
            "observations": self._observe(rng, folder),
            "analysis": {"method": "letkf"},
            "localization": {"radius": self.radius}
            | ({"vertical_radius": self.vertical_radius} if self.vertical_radius else {}),
        }
        (folder / "case.toml").write_text(tomli_w.dumps(settings))
        return folder / "case.toml"

    def _observe(self, rng: np.random.Generator, folder: Path) -> list[dict[str, Any]]:
        """Write a table for each variable, from one more member. Returns their settings."""
        truth = self._state(rng)
        if self.scattered:
            count = round(self.scattered * self.side**2)
            variable, z, y, x = (rng.integers(length, size=count) for length in truth.shape)
        else:
            y, x = np.mgrid[: self.side : self.spacing, : self.side : self.spacing].reshape(2, -1)
            variable = z = np.zeros_like(x)
        value = truth[variable, z, y, x] + self.error * rng.standard_normal(len(x))
        tables = []
        for number, name in enumerate(self.names):
            rows = np.column_stack([x, y, z, value])[variable == number]
            np.savetxt(
                folder / f"{name}.csv", rows, "%.10g", ",", header="x,y,z,value", comments=""
            )
            tables.append({"file": f"{name}.csv", "variable": name, "error": self.error})
        return tables

    def _create(self, path: Path, leading: tuple[str, ...]) -> netCDF4.Dataset:
        dataset = netCDF4.Dataset(path, "w")
        for name in leading:
            dataset.createDimension(name, self.members)
        for name, length in (("z", self.levels), ("y", self.side), ("x", self.side)):
            dataset.createDimension(name, length)
            axis = dataset.createVariable(name, "f8", (name,))
            axis.axis = name.upper()
            axis[:] = np.arange(length)
        for name in self.names:
            dataset.createVariable(name, "f8", (*leading, "z", "y", "x"))
        return dataset

    def _state(self, rng: np.random.Generator) -> Floats:
        """One member: (variables, levels, y, x)."""
        state = rng.standard_normal((self.variables, self.levels, self.side, self.side))
        if self.variables > 1:
            common = rng.standard_normal(state.shape[1:])
            state = np.sqrt(1 - _VARIABLES_CORRELATE) * state
            state += np.sqrt(_VARIABLES_CORRELATE) * common
        for axis, scale in enumerate((self.vertical_correlation, *[self.correlation] * 2), 1):
            if scale:
                damping = np.exp(-np.square(np.pi * scale * np.fft.fftfreq(state.shape[axis])))
                damping /= np.sqrt(np.square(damping).mean())
                spectrum = np.fft.fft(np.moveaxis(state, axis, -1)) * damping
                state = np.moveaxis(np.fft.ifft(spectrum).real, -1, axis)
        return state


WORKLOADS = {
    "W1": Workload(256, 1, 40, 0.5),
    "W2": Workload(128, 1, 100, 0.5, pdaf=1.39),
    "W3": Workload(128, 30, 40, 0.5, pdaf=1.09),
    "W4": Workload(256, 1, 40, 0.1, correlation=8.0, pdaf=1.33),
    "W5": Workload(
        side=48,
        levels=30,
        members=40,
        error=0.5,
        correlation=4.0,
        vertical_correlation=3.0,
        variables=4,
        scattered=1.8,
        radius=12.0,
        vertical_radius=6.0,
        pdaf=2.32,
    ),
    "W6": Workload(
        128, 20, 80, 0.3, correlation=8.0, vertical_correlation=3.0, spacing=1, pdaf=4.28
    ),
}
