import datetime
import os
import signal

import numpy as np
import pytest
import xarray as xr

import hpcda
from hpcda.commands.run import Run
from hpcda.config.document import Config
from hpcda.coupling import whole_state
from hpcda.errors import InputError, RunError
from hpcda.experiment.checkpoints import Stopped
from hpcda.parallel import signals
from tests.support import commands
from tests.support.cycles import MEMBERS, Cycles, at
from tests.support.fields import noise
from tests.support.runs import bits, checkpoints

TABLE = {"time": at(3, 6, 11, 20), "x": [2, 9, 4, 5], "value": [9.0, 12.0, 15.0, 24.0]}
SPECTRAL = """
import os

import numpy as np


class Model:
    rate = 1.0

    def __init__(self):
        with open(os.path.join(os.path.dirname(__file__), "built"), "a") as file:
            file.write("x")
        self.buffer = np.zeros((), np.int32)

    def forecast(self, fields, start, end, member):
        hours = (end - start).total_seconds() / 3600
        self.buffer[...] = fields.get("hours", 1000 * member) + hours
        u = np.fft.irfft(np.fft.rfft(fields["u"]) * 0.9) + self.rate * hours + self.buffer / 1e4
        return {"u": u.astype("f4"), "v": fields["v"] + u.mean(), "hours": self.buffer}
"""


@pytest.fixture
def cycles(world, tmp_path):
    return Cycles(world, tmp_path)


def configure(cycles, body, table=TABLE, **sections):
    """``body`` is a whole module, or the lines of ``forecast``."""
    if "class " not in body:
        lines = "".join(f"        {line}\n" for line in body.split("; "))
        head = "import os, signal\nimport numpy as np\nclass Model:\n    rate = 1.0\n"
        body = f"{head}    def forecast(self, fields, start, end, member):\n{lines}"
    name = f"model{abs(hash(body))}"
    (cycles.folder / f"{name}.py").write_text(body)
    cycles.configure(table, **{"model": {"name": f"{name}:Model"}, **sections})


DRIFT = "return {'u': fields['u'] + self.rate * (end - start).total_seconds() / 3600}"


def test_it_gives_what_the_same_model_gives_step_by_step(cycles):
    cycles(TABLE)
    stepped = cycles.read("final.nc").state
    configure(cycles, DRIFT)
    assert cycles.run()["observations"]["used"] == 4
    np.testing.assert_allclose(cycles.read("final.nc").state, stepped, rtol=1e-13)


def test_a_parameter_is_each_members_own(cycles):
    estimate = "model.estimate.rate={guess = 0.5, error = 0.5}"
    cycles.configure(TABLE)
    stepped = cycles.run(estimate)["parameters"]["rate"]["members"]
    configure(cycles, DRIFT)
    np.testing.assert_allclose(cycles.run(estimate)["parameters"]["rate"]["members"], stepped)


@pytest.mark.parametrize("one_file", [False, True])
def test_fields_come_as_the_file_has_them_and_go_back_into_it(cycles, one_file):
    dimensions = ("member", "time", "lon", "depth", "lat")
    u = 5 + noise(MEMBERS, 1, 4, 3, 5)
    u[:, :, 1, :, 2] = 0
    first = xr.Dataset(
        {
            "u": (dimensions, u),
            "v": (("member", "lat", "lon_v"), noise(MEMBERS, 5, 5, seed=1)),
            "count": ("member", np.arange(MEMBERS, dtype="i4")),
        },
        {
            "lon": ("lon", [0.0, 1, 2, 3], {"units": "degrees_east"}),
            "lon_v": ("lon_v", np.arange(5) - 0.5, {"units": "degrees_east"}),
            "lat": ("lat", [4.0, 3, 2, 1, 0], {"units": "degrees_north"}),
            "depth": ("depth", [30.0, 20, 10], {"units": "m", "positive": "down"}),
            "time": ("time", [0.0], {"units": "hours since 2024-02-28"}),
        },
    )
    ensemble = {"variables": ["u", "v"], "select": {"depth": "1:3"}, "missing_values": {"u": 0}}
    cycles.members(first)
    if one_file:
        first.to_netcdf(cycles.folder / "all.nc")
        ensemble |= {"files": "all.nc", "member_dimension": "member"}
    configure(
        cycles,
        "assert sorted(fields) == ['count', 'u', 'v'] and fields['count'].dtype == 'i4'; "
        "assert not fields['u'][0, 1, :, 2].any() and type(start).__name__ == 'datetime'; "
        "fields['u'] *= 1 + np.arange(60).reshape(1, 4, 3, 5) / 100; "
        "return dict(u=fields['u'], v=fields['v'] + member, count=fields['count'] + end.day)",
        {"time": at(6), "lon": 0, "lat": 0, "depth": 10, "value": 5.0},
        source={"withheld": True},
        ensemble=ensemble,
        cycling={"step": None},
    )
    cycles.run()
    last = (
        cycles.read("members/all.nc").isel(member=3) if one_file else cycles.read("members/m4.nc")
    )
    growth = (1 + np.arange(60).reshape(1, 4, 3, 5) / 100) ** 4
    np.testing.assert_allclose(last.u, u[3] * growth)
    np.testing.assert_allclose(last.v, first.v[3] + 12)
    assert last["count"] == 3 + 3 * 28 + 29 and last.time == 24


def test_any_ranks_and_a_restart_give_the_same_bits_and_each_rank_builds_once(cycles):
    configure(cycles, SPECTRAL, checkpoint={"every": 1})
    cycles.run()
    out = cycles.folder / "many"
    commands.hpcda(
        "run", cycles.config, "--output", out, "--set=cycling.end=2024-02-28T12", ranks=3
    )
    assert (cycles.folder / "built").read_text() == "x" * 4
    commands.hpcda("run", cycles.config, "--output", out, "--resume", ranks=2)
    assert (cycles.folder / "built").read_text() == "x" * 6
    assert bits(out) == bits(cycles.out)
    assert xr.load_dataset(out / "members/m4.nc", decode_times=False).identical(
        cycles.read("members/m4.nc")
    )
    with np.load(out / "checkpoints/cycle-00000004/files/member_003.npz") as kept:
        assert kept[f"arr_{kept['names'].tolist().index('hours')}"] == 3024


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("1 / (member - 3); return fields", RunError, r"member 3 \(m4.nc\), from 2024.*line 6"),
        ("pass", InputError, "returned NoneType"),
        ("return {'v': fields['v']}", InputError, "did not return u"),
        ("return {'u': fields['u'][1:]}", InputError, r"shape \(12,\), and returned \(11,\)"),
        ("return {**fields, 'more': {'a': 1}}", InputError, "more as dict"),
        ("return {'u': fields['u'] * [1, np.nan][member == 2]}", RunError, "member 2.* 12 values"),
    ],
)
def test_a_fault_names_its_member(cycles, body, error, message):
    configure(cycles, body)
    with pytest.raises(error, match=message):
        cycles.run()


def test_a_failure_on_one_rank_ends_all(cycles):
    configure(cycles, "1 / (member - 3); return fields")
    done = commands.hpcda("run", cycles.config, ranks=2, status=1, cwd=cycles.folder)
    assert done.stderr.count("member 3 (m4.nc)") == 1


def test_sigterm_in_a_slow_forecast_keeps_the_cycle_before(cycles, monkeypatch):
    monkeypatch.setattr(whole_state, "PATIENCE", 0.0)
    stop = "end.hour == 15 and member == 1 and 'STOP' in os.environ and os.kill(os.getpid(), 15)"
    carried = "n = fields.get('n', 0) + 1; return {'u': fields['u'] + n, 'n': n}"
    configure(cycles, f"{stop}; {carried}", {**TABLE, "time": at(3, 6, 15, 20)})
    cycles.run()
    unbroken, restore = bits(cycles.out), signals.listen()
    try:
        with monkeypatch.context() as patch, pytest.raises(Stopped, match="cycle 2 of 4"):
            patch.setenv("STOP", str(signal.SIGTERM))
            cycles.run()
    finally:
        restore()
    assert checkpoints(cycles.out) == [2] and "STOP" not in os.environ
    cycles.run(resume=True)
    assert bits(cycles.out) == unbroken


@pytest.mark.parametrize("body", [DRIFT, "self.rate += 1; " + DRIFT])
def test_check_warns_of_a_model_that_remembers(cycles, world, caplog, body):
    configure(cycles, body)
    assert Run(world, Config.load(world, cycles.config, ())).check()["members"] == MEMBERS
    assert ("two results for the same u" in caplog.text) == (body != DRIFT)


class Leapfrog:
    def forecast(self, fields, start, end, member):
        assert end - start == datetime.timedelta(hours=6)
        noise = np.random.default_rng([member, start.hour]).normal(size=4)
        return {"u": fields.get("before", 0.0) + noise, "before": fields["u"]}


class Remembering:
    def forecast(self, fields, start, end, member):
        before, self.before = getattr(self, "before", 0.0), fields["u"]
        return {"u": before + fields["u"]}


class RememberingByMember:
    def __init__(self):
        self.before = {}

    def forecast(self, fields, start, end, member):
        self.before[member, end] = fields["u"]
        return {"u": self.before.get((member, start), 0.0) + fields["u"]}


class Unstable:
    def forecast(self, fields, start, end, member):
        return {"u": fields["u"] * np.inf}


def test_check_model_finds_what_a_restart_or_other_ranks_would_change():
    state = {"u": np.ones(4)}
    hpcda.check_model(Leapfrog(), state)
    for model in (Remembering(), RememberingByMember()):
        with pytest.raises(AssertionError, match="remembers earlier calls"):
            hpcda.check_model(model, state)
    with pytest.raises(AssertionError, match="not finite in u"):
        hpcda.check_model(Unstable(), state)
    with pytest.raises(InputError, match="one member's fields"):
        hpcda.check_model(Leapfrog())
