"""A program that transports an inversion's tracer."""

import numpy as np
import pytest

from hpcda.errors import RunError
from hpcda.parallel import signals
from tests.support.inversions import configured, invert, read, sphere, transport
from tests.support.runs import checkpoints

#: Still air. If the file `armed` exists, the step from noon signals its rank and itself.
PROGRAM = """#!/bin/sh
if [ "$3" = 12 ] && rm ../armed; then kill -TERM $PPID $$; fi
cp "$1" "$2"
"""


def test_a_signal_that_ends_the_program_loses_no_finished_window(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "still{air}").write_text(PROGRAM)
    (tmp_path / "still{air}").chmod(0o755)
    rows = [f"37.5,7.5,2020-01-01T{hour:02d}:00,{1800 + hour / 20}" for hour in (6, 12, 18)]
    (tmp_path / "site.csv").write_text("\n".join(["lat,lon,time,value", *rows]))
    model = {k: v for k, v in transport(tmp_path, (0, 0)).items() if k not in ("u", "v")}
    model |= {"name": "external-transport", "program": "still{air}"}
    document = sphere(tmp_path, twin=False) | {
        "model": model | {"arguments": ["{input}", "{output}", "{start:%H}"]},
        "observations": [{"file": "site.csv", "variable": "ch4", "error": 0.01}],
    }
    document["flux"] |= {"window": 1, "windows": 3}
    invert(world, configured(document), tmp_path / "whole")
    (tmp_path / "armed").touch()
    restore = signals.listen()
    try:
        with pytest.raises(RunError, match="cycle 2 of 3 is kept"):
            invert(world, configured(document), tmp_path / "parts")
    finally:
        restore()
    assert checkpoints(tmp_path / "parts") == [2] and not list(tmp_path.glob("hpcda-transport-*"))
    invert(world, configured(document), tmp_path / "parts", resume=True)
    np.testing.assert_equal(*(read(tmp_path / run / "fluxes.nc") for run in ("whole", "parts")))
