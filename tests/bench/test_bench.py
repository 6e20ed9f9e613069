import json

import netCDF4
import numpy as np
import pytest

from hpcda.bench.workloads import Workload
from tests.support.commands import hpcda


def test_the_correlated_workload_has_its_statistics(tmp_path):
    Workload(64, 1, 200, 0.1, correlation=3.0).write(tmp_path)
    with netCDF4.Dataset(tmp_path / "prior.nc") as dataset:
        field = dataset["field"][:]
    assert field.var() == pytest.approx(1, abs=0.03)
    assert (field * np.roll(field, 3, -1)).mean() == pytest.approx(np.exp(-0.5), abs=0.03)


def test_bench_reports_every_workload_and_flat_weak_scaling(tmp_path):
    done = hpcda("bench", "--quick", ranks=2, cwd=tmp_path)
    found = json.loads((tmp_path / "bench/bench.json").read_text())
    assert len(found["analyses"]) == 24 and "times PDAF (estimated)" in done.stdout
    assert [row["files"] for row in found["files"]] == ["plain", "compressed"]
    assert all(0 < r["seconds_outside_analysis"] < r["command_seconds"] for r in found["files"])
    one, two = (r for r in found["scaling"] if (r["series"], r["phase"]) == ("weak", "analysis"))
    assert one["bytes"] == 0 < two["bytes"]
    assert two["flops"] == pytest.approx(one["flops"], rel=0.05)
    assert (tmp_path / "bench/bench.png").read_bytes().startswith(b"\x89PNG")
