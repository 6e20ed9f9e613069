"""The time and memory of ``hpcda analyse`` outside the analysis, beside a plain copy of the files.

The case is 40 single-precision netCDF files of 1 GB in all. A plain copy reads each variable with
netCDF4 and writes it to a new file. The command runs as a program of its own, so that its start-up
counts.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import tomli_w

from hpcda.errors import RunError

#: By these prefixes an MPI library would take a new program for a rank of the present job.
_OF_THE_JOB = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "SLURM_", "MPI_LOCAL", "PALS_")
_NAMES = ("t", "q", "u", "v")


@dataclass(frozen=True)
class FileCase:
    members: int = 40
    shape: tuple[int, int, int] = (24, 256, 256)
    observations: int = 4000
    compressed: bool = False

    def write(self, folder: Path) -> Path:
        """Create the members and the observations in ``folder``; returns the configuration."""
        rng = np.random.default_rng(1)
        for member in range(self.members):
            with netCDF4.Dataset(folder / f"prior_{member}.nc", "w") as dataset:
                for name, length in zip("zyx", self.shape, strict=True):
                    dataset.createDimension(name, length)
                    axis = dataset.createVariable(name, "f8", (name,))
                    axis[:], axis.axis = np.arange(length), name.upper()
                for name in _NAMES:
                    variable = dataset.createVariable(name, "f4", tuple("zyx"), **self._storage())
                    variable[:] = 280 + rng.random(self.shape, np.float32)
        places = rng.uniform(0, np.array(self.shape) - 1, (self.observations, 3))
        rows = np.column_stack([places, 280 + rng.random(self.observations)])
        np.savetxt(folder / "t.csv", rows, "%.10g", ",", header="z,y,x,value", comments="")
        settings = {
            "ensemble": {"files": "prior_*.nc", "variables": _NAMES},
            "observations": [{"file": "t.csv", "variable": "t", "error": 0.3}],
            "analysis": {"method": "letkf"},
            "localization": {"radius": 12.0},
        }
        (folder / "case.toml").write_text(tomli_w.dumps(settings))
        return folder / "case.toml"

    def copy(self, folder: Path) -> float:
        """The seconds of a plain read-and-write of the members in ``folder``."""
        (target := folder / "copies").mkdir()
        start = time.perf_counter()
        for path in folder.glob("prior_*.nc"):
            with netCDF4.Dataset(path) as old, netCDF4.Dataset(target / path.name, "w") as new:
                old.set_auto_maskandscale(False)
                for name, dimension in old.dimensions.items():
                    new.createDimension(name, len(dimension))
                for name, variable in old.variables.items():
                    storage = self._storage() if name in _NAMES else {}
                    made = new.createVariable(name, variable.dtype, variable.dimensions, **storage)
                    made[:] = variable[:]
        seconds = time.perf_counter() - start
        shutil.rmtree(target)
        return seconds

    def megabytes(self) -> float:
        """The size of the members' values, uncompressed."""
        return self.members * len(_NAMES) * 4 * float(np.prod(self.shape)) / 2**20

    def _storage(self) -> dict[str, Any]:
        chunks = (1, *self.shape[1:])
        return {"zlib": True, "complevel": 1, "chunksizes": chunks} if self.compressed else {}


def analyse(case: Path, *settings: str, ranks: int = 1) -> dict[str, float]:
    """The seconds of the whole command and of its analysis, and the peak of a rank in MB."""
    output = case.parent / "output"
    command = [sys.executable, "-m", "hpcda", "analyse", str(case), "--output", str(output)]
    command += [word for setting in settings for word in ("--set", setting)]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    alone = {key: value for key, value in os.environ.items() if not key.startswith(_OF_THE_JOB)}
    start = time.perf_counter()
    done = subprocess.run([*launcher, *command], env=alone, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RunError(f"the file case of the benchmark has failed: {done.stderr.strip()}")
    summary = json.loads((output / "summary.json").read_text())
    shutil.rmtree(output)
    return {
        "whole": seconds,
        "outside": seconds - summary["seconds"]["analysis"],
        "peak": summary["peak_memory_mb"],
    }


def measure(quick: bool, ranks: tuple[int, ...] = (1,)) -> Iterator[dict[str, Any]]:
    """Rows for plain files, the same within a quarter of their size, and compressed files.

    Times are the best of runs that take turns. Compression is slow, so it has fewer levels.
    """
    plain = FileCase(4, (2, 16, 16), 20) if quick else FileCase()
    compressed = replace(plain, compressed=True, shape=(min(plain.shape[0], 6), *plain.shape[1:]))
    for name, case in {"plain": plain, "compressed": compressed}.items():
        size, runs = case.megabytes(), {(name, count): "" for count in ranks}
        if case is plain and not quick:
            runs[f"plain, within {size / 4:.0f} MB", 1] = f"resources.memory_mb={size / 4:.0f}"
        with tempfile.TemporaryDirectory() as folder:
            path, copies = case.write(Path(folder)), []
            found: dict[tuple[str, int], list[dict[str, float]]] = {key: [] for key in runs}
            for _ in range(1 if quick else 3):
                copies.append(case.copy(path.parent))
                for key, setting in runs.items():
                    found[key].append(analyse(path, *filter(None, [setting]), ranks=key[1]))
        for (title, count), turns in found.items():
            best = min(turns, key=lambda turn: turn["outside"])
            yield {
                "files": title,
                "ranks": count,
                "megabytes": size,
                "copy_seconds": min(copies),
                "command_seconds": best["whole"],
                "seconds_outside_analysis": best["outside"],
                "copies_outside_analysis": best["outside"] / min(copies),
                "peak_of_a_rank_over_files": best["peak"] / size,
            }
