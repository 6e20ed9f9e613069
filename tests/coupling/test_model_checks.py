"""A run tries a user's class first, and says what would make its numbers wrong."""

import pytest

from tests.support.commands import hpcda
from tests.support.cycles import MEMBERS, Cycles, at

CLASSES = f"""
import netCDF4
import numpy as np


class Good:
    shape, halo, periodic = 12, 1, True

    def __init__(self, rate=0.5):
        self.rate, self.rest = rate, 1 - rate

    def initial_state(self, where):
        return np.ones(where.x.shape)

    def step(self, u, where):
        return (1 - self.rate) * u + self.rate * np.roll(u, 1, 0)

    def tangent(self, u, du, where):
        return self.step(du, where)

    def adjoint(self, u, du, where):
        return (1 - self.rate) * du + self.rate * np.roll(du, -1, 0)


class Narrow(Good):
    halo = 0


class Centred(Good):
    def step(self, u, where):
        return u - u.mean(axis=0)


class Frozen(Good):
    def step(self, u, where):
        return self.rest * u


class Untransposed(Good):
    adjoint = Good.tangent


class Late(Narrow):
    def step(self, u, where):
        return super().step(u, where) if where.step else u


class Reading(Good):
    def __init__(self, rate=0.5):
        self.rate, self.file = rate, netCDF4.Dataset("forcing", "w", diskless=True)
        self.steps = (step for step in range(6))

    def step(self, u, where):
        assert where.step == next(self.steps)
        return u


class Counting(Good):
    time = 0

    def step(self, u, where):
        self.time += 1
        return u + np.zeros({MEMBERS})


class Noisy(Good):
    def __init__(self):
        self.random = np.random.default_rng(0)

    def step(self, u, where):
        return u + self.random.normal(size=u.shape)


class Forward(Good):
    adjoint = None
    tangent = Good.adjoint


class Keeping(Good):
    wind = None

    def step(self, u, where):
        if self.wind is None:
            self.wind = np.sin(where.x)
        return u + self.wind * self.rate[None, :]
"""
FOUR_D = {
    "analysis": {"method": "4dvar", "iterations": 3},
    "background": {"error": 1, "length_scale": 1},
    "localization": None,
}
RATE = {"estimate": {"rate": {"guess": 0.4, "error": 0.1}}}


@pytest.fixture
def cycles(world, tmp_path):
    (tmp_path / "own.py").write_text(CLASSES)
    return Cycles(world, tmp_path)


def configure(cycles, name, model=(), **sections):
    table = {"time": at(6), "x": 3, "value": 5}
    model = {"name": f"own:{name}", **dict(model)}
    cycles.configure(table, model=model, cycling={"end": "2024-02-28T06:00"}, **sections)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("Narrow", {}, "Widen its halo"),
        ("Late", {}, "Widen its halo"),
        ("Counting", {}, "advances self.time"),
        ("Noisy", {}, "no random numbers"),
        ("Centred", {}, "use no sum over the grid"),
        ("Frozen", {"model": RATE}, "model.estimate.rate does not change"),
        ("Forward", FOUR_D | {"analysis": {"method": "ekf"}}, "tangent disagrees"),
        ("Untransposed", FOUR_D, "adjoint disagrees"),
    ],
)
def test_each_fault_is_named_and_a_good_class_passes(cycles, caplog, name, options, words):
    configure(cycles, "Good", **options)
    cycles.run()
    assert "Good." not in caplog.text
    configure(cycles, name, **options)
    cycles.run()
    assert words in caplog.text


def test_too_narrow_a_halo_stops_several_ranks(cycles):
    configure(cycles, "Narrow")
    done = hpcda("run", cycles.config, ranks=2, status=2, cwd=cycles.folder)
    assert done.stderr.count("Widen its halo") == 1


def test_an_object_that_cannot_be_copied_sees_only_the_runs_own_steps(cycles, caplog):
    configure(cycles, "Reading")
    cycles.run()
    assert "Reading" not in caplog.text


def test_a_class_may_keep_its_arrays_and_index_its_parameters(cycles):
    configure(cycles, "Keeping", model=RATE, subdomains={"size": 6})
    assert "Keeping" not in hpcda("run", cycles.config, ranks=2, cwd=cycles.folder).stderr


def test_check_tries_the_class_of_a_twin(cycles):
    twin = 'model.name = "own:Narrow"\nanalysis.method = "letkf"\nlocalization.radius = 3\n'
    twin += "ensemble.size = 4\ntwin = { steps = 1, initial_error = 1, observation_error = 1 }\n"
    cycles.config.write_text(twin)
    assert "Widen its halo" in hpcda("check", cycles.config).stderr
