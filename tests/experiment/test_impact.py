"""The ensemble's estimate of each type's impact, against the change that really happens."""

import numpy as np
import pytest

from hpcda.errors import InputError
from tests.support import commands
from tests.support.cycles import Cycles, at
from tests.support.fields import noise, write_table
from tests.support.runs import bits

LINEAR = """
import numpy as np

class Model:
    def __init__(self, mixing=0.3):
        self.mixing = mixing

    def forecast(self, fields, start, end, member):
        u = fields["u"]
        for _ in range((end - start).seconds // 10800):
            u = (1 - self.mixing) * u + self.mixing * np.roll(u, 1)
        return {"u": u}
"""
STEP = 0.7 * np.eye(12) + 0.3 * np.roll(np.eye(12), 1, axis=0)
#: Two tables' hours, places and values in the first window; then the later observations.
FIRST = [([6, 6, 6], [1, 4, 8], [6.0, 4.2, 5.5]), ([3, 6], [2, 10], [4.0, 6.5])]
LATER = 5 + noise(12, seed=11)


@pytest.fixture
def cycles(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    (tmp_path / "mixing.py").write_text(LINEAR)
    (hours, x, value), other = FIRST
    write_table(tmp_path / "other.csv", {"time": at(*other[0]), "x": other[1], "value": other[2]})
    cycles.configure(
        {"time": at(*hours, *[12] * 12), "x": [*x, *range(12)], "value": [*value, *LATER]},
        more=[{"file": "other.csv", "variable": "u", "error": 0.8}],
        model={"name": "mixing:Model"},
        cycling={"step": "3h", "end": "2024-02-28T12", "impact": True},
    )
    return cycles


def impacts(summary):
    return np.array([each["impact"] for each in summary["impact"]])


def actual(cycles, step=STEP):
    """The change in the error of the second forecast, from the run's own files."""
    first, second = (cycles.read(f"fields/20240228T{hour}0000.nc") for hour in ("06", "12"))
    without = step @ step @ first.u_prior_mean.values
    return np.mean((second.u_prior_mean.values - LATER) ** 2 - (without - LATER) ** 2) / 0.5**2


@pytest.mark.shows("cycling.impact")
def test_each_types_impact_is_that_of_a_dense_kalman_smoother(cycles):
    found, start = impacts(cycles.run()), cycles.prior.u.values
    power = np.linalg.matrix_power
    h = np.array([power(STEP, t // 3)[x] for own in FIRST for t, x in zip(*own[:2], strict=True)])
    errors, p = np.repeat([0.5, 0.8], [3, 2]), np.cov(start.T)
    gain = power(STEP, 4) @ p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(errors**2))
    moves = gain * (np.concatenate([own[2] for own in FIRST]) - h @ start.mean(axis=0))
    before = power(STEP, 4) @ start.mean(axis=0) - LATER
    each = (2 * before + moves.sum(axis=1)) @ moves / 12 / 0.5**2
    np.testing.assert_allclose(found, [each[:3].sum(), each[3:].sum()])
    assert found.sum() == pytest.approx(actual(cycles))
    np.testing.assert_array_equal(cycles.read("history.nc").type_impact.T, [found, [np.nan] * 2])


@pytest.mark.parametrize(
    "changes",
    [
        ["inflation.multiplicative=1.4"],
        ["inflation.relax_perturbations=0.8"],
        ["observations.0.error_length_scale=3", "subdomains.size=12"],
        ["analysis.rotate=true", "observations.1.withheld_hours=[3]"],
        ["analysis.method=serial", "observations.1.withheld_hours=[3]"],
    ],
)
def test_the_impacts_add_up_to_the_actual_change(cycles, changes):
    assert impacts(cycles.run(*changes)).sum() == pytest.approx(actual(cycles))


@pytest.mark.parametrize("relaxed", [0, 0.9])
def test_they_do_so_under_localization_where_nothing_moves(cycles, relaxed):
    changes = "localization.taper=gaspari-cohn", "localization.radius=4", "observations.1.radius=7"
    found = impacts(cycles.run(*changes, "model.mixing=0", f"inflation.relax_spread={relaxed}"))
    assert found.sum() == pytest.approx(actual(cycles, np.eye(12)))


def test_other_ranks_and_a_restart_give_the_same_bits(cycles):
    changes = "localization.taper=gaspari-cohn", "localization.radius=4", "checkpoint.every=1"
    cycles.run(*changes)
    out = cycles.folder / "stopped"
    words = "run", cycles.config, "--output", out, *(f"--set={each}" for each in changes)
    commands.hpcda(*words, "--set=cycling.end=2024-02-28T06", ranks=2)
    commands.hpcda(*words, "--resume", ranks=3)
    assert bits(out) == bits(cycles.out)


@pytest.mark.parametrize(
    "changes", [["analysis.method=enoi"], ["analysis.method=pi", "inflation.relax_spread=0.5"]]
)
def test_members_that_do_not_show_the_gain_are_refused(cycles, changes):
    with pytest.raises(InputError, match=r"cycling\.impact"):
        cycles.run(*changes)
