"""Load one million and ten million observations from CSV, on one rank and on two."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.csv

from hpcda.bench.tables import markdown
from hpcda.io.providers.load import load_observations
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.table import Target
from hpcda.parallel.launch import start
from hpcda.parallel.meter import peak_memory_mb


def load(path):
    world, targets = start(), {"t": Target("K", True, "latitude", "longitude", None)}
    began = time.perf_counter()
    load_observations(world, [SourceSettings(file=(path,), variable="t")], targets, 1)
    costs = world.reduce([time.perf_counter() - began, peak_memory_mb()], "max").tolist()
    if world.is_root:
        print(json.dumps(dict(zip(("seconds", "peak_MB_of_a_rank"), costs, strict=True))))


def measure(path):
    ranges = {"longitude": (0, 360), "latitude": (-90, 90), "value": (250, 300), "error": (1, 2)}
    for rows in (10**6, 10**7):
        rng = np.random.default_rng(0)
        columns = {name: rng.uniform(*span, rows).round(3) for name, span in ranges.items()}
        pyarrow.csv.write_csv(pyarrow.table(columns), path)
        for ranks in (1, 2):
            command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, path]
            yield {
                "rows": f"{rows:,}",
                "ranks": ranks,
                **json.loads(subprocess.check_output(command)),
            }


if __name__ == "__main__":
    if sys.argv[1:]:
        load(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            print(markdown(list(measure(Path(folder, "observations.csv")))))
