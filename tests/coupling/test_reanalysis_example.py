"""The parts of examples/reanalysis that need no jcm. .ci/reanalysis runs the rest."""

import functools
import hashlib
import http.server
import runpy
import threading

import numpy as np
import pytest

from tests.support.commands import ROOT, SHARED
from tests.support.cycles import Cycles, at

EXAMPLE = ROOT / "examples/reanalysis"
get_reports = runpy.run_path(str(EXAMPLE / "reports.py"))["get_reports"]
CONTENTS = {"vobs1": b"one\n", "vobs2": b"two\n"}


@pytest.fixture
def published(tmp_path):
    folder = tmp_path / "published"
    folder.mkdir()
    for name, content in CONTENTS.items():
        (folder / name).write_bytes(content)
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}" for name, content in CONTENTS.items()]
    (tmp_path / "sums").write_text("\n".join(lines))
    return folder


@pytest.fixture(params=["folder", "server"])
def fetch(request, published, tmp_path, monkeypatch):
    get = functools.partial(get_reports, folder=tmp_path / "got", checksums=tmp_path / "sums")
    if request.param == "folder":
        yield lambda: get(str(published))
        return
    monkeypatch.setenv("no_proxy", "*")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=published)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield lambda: get(f"http://127.0.0.1:{server.server_port}/")
        server.shutdown()


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_absent_or_damaged_reports_are_fetched(fetch, published, tmp_path):
    fetch()
    assert held(tmp_path / "got") == CONTENTS
    (published / "vobs1").unlink()
    (tmp_path / "got/vobs2").write_bytes(b"tw")
    fetch()
    assert held(tmp_path / "got") == CONTENTS


def test_a_changed_or_missing_report_is_named_and_not_kept(fetch, published, tmp_path):
    (published / "vobs2").write_bytes(b"two\r\n")
    with pytest.raises(SystemExit, match="vobs2 is not the published file"):
        fetch()
    (published / "vobs2").unlink()
    with pytest.raises(SystemExit, match="vobs2 cannot be read"):
        fetch()
    assert held(tmp_path / "got") == {"vobs1": b"one\n"}


@pytest.mark.skipif(not (SHARED / "data/weather2019").is_dir(), reason="no shared data")
def test_the_checksums_are_those_of_the_reports(tmp_path):
    get_reports(str(SHARED / "data/weather2019"), tmp_path)
    assert len(held(tmp_path)) == 15


def test_runs_are_scored_on_the_same_withheld_rows_at_the_ends_of_windows(world, tmp_path):
    script, cycles, runs = runpy.run_path(str(EXAMPLE / "scores.py")), Cycles(world, tmp_path), []
    table = {"time": at(6, 15, 18, 24, 24), "x": [1, 2, 3, 4, 5], "value": [0, 0, 20, 30, 99.0]}
    table["type"] = ["sounding_temperature"] * 5
    cycles.configure(table, {"withheld": True}, cycling={"keep_observations": True})
    by_type = ["observations.variable=", "observations.types={sounding_temperature = 'u'}"]
    for highest in (50, 100):
        cycles.run(*by_type, f"observations.valid_range=[-1, {highest}]")
        runs.append(cycles.out)
    scores = script["scores"](script["shared_rows"](runs), times=2)
    members = cycles.prior.u[:, [3, 4]].values + np.array([18, 24])
    error = np.sqrt(np.mean(([20, 30] - members.mean(axis=0)) ** 2))
    expected = np.sqrt(members.var(axis=0, ddof=1).mean() + 0.5**2)
    np.testing.assert_allclose(scores[["error", "expected", "rows"]], [[error, expected, 2]] * 2)


def test_the_adapter_is_short():
    assert len((EXAMPLE / "speedy.py").read_text().splitlines()) < 100
