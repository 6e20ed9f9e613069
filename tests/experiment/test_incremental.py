import sys

import numpy as np
import pytest

from hpcda.errors import InputError
from tests.support import commands
from tests.support.cases import scores
from tests.support.cycles import Cycles, at
from tests.support.runs import bits

TABLE = {"time": at(2, 6, 12), "x": [2, 9, 4], "value": [4.0, 1.0, 2.0]}
ON, ONE_WINDOW = "analysis.incremental=true", "cycling.end=2024-02-28T06"
DECAY = """
import shutil, sys

class Steps:
    halo, shape, rate = 0, 12, 0.9

    def step(self, state, where):
        return self.rate * state

class Whole:
    def forecast(self, fields, start, end, member):
        hours = (end - start).seconds / 3600
        fields["v"] += hours
        return {"u": 0.9**hours * fields["u"], "v": fields["v"]}

if __name__ == "__main__":
    import netCDF4

    with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
        hours = int(sys.argv[3]) / 3600
        file["u"][:], file["v"][:] = 0.9**hours * file["u"][:], file["v"][:] + hours
"""


@pytest.fixture
def cycles(world, tmp_path):
    (tmp_path / "decay.py").write_text(DECAY)
    cycles = Cycles(world, tmp_path)
    cycles.configure(TABLE, model={"name": "decay:Steps"})
    return cycles


def final(cycles, *changes):
    cycles.run(*changes)
    return cycles.read("final.nc").state.values


@pytest.mark.shows("analysis.incremental")
def test_each_share_decays_from_the_step_at_which_it_is_added(cycles):
    forecast, analysis = 0.9**6 * cycles.prior.u.values, final(cycles, ONE_WINDOW)
    kept = np.mean(0.9 ** np.arange(6))
    expected = forecast + kept * (analysis - forecast)
    np.testing.assert_allclose(final(cycles, ONE_WINDOW, ON), expected, rtol=1e-12)


def test_shares_of_a_logarithm_are_factors(cycles):
    logarithm = ONE_WINDOW, "ensemble.log_transform=['u']"
    np.testing.assert_allclose(final(cycles, *logarithm, ON), final(cycles, *logarithm), 1e-12)


def test_the_second_run_has_the_parameters_of_the_first(cycles):
    changes = ONE_WINDOW, "model.estimate.rate={guess = 0.5, error = 0.5}"
    cycles.configure(TABLE)  # a constant drift, which carries each share unchanged
    analysis, learnt = final(cycles, *changes), cycles.read("history.nc").rate_mean
    np.testing.assert_allclose(final(cycles, *changes, ON), analysis, atol=1e-12)
    assert cycles.read("history.nc").rate_mean == learnt != 0.5


@pytest.mark.parametrize("name", ["decay:Whole", pytest.param("external", marks=pytest.mark.slow)])
def test_what_else_a_member_has_is_taken_back_too(cycles, name):
    command = [sys.executable, "decay.py", "{input}", "{output}", "{seconds}"]
    own = {"command": command, "check_date": False} if name == "external" else {}
    cycling = {"step": "3h", "end": "2024-02-28T12"}
    cycles.configure(TABLE, model={"name": "decay:Steps"}, cycling=cycling)
    (cycles.folder / "slow.py").write_text(DECAY.replace("12, 0.9", "12, 0.9**3"))
    expected = final(cycles, ON, "model.name=slow:Steps")
    cycles.configure(TABLE, model={"name": name, **own}, cycling=cycling)
    np.testing.assert_allclose(final(cycles, ON), expected, rtol=1e-12)
    np.testing.assert_allclose(cycles.read("members/m4.nc").v, cycles.prior.v[3] + 12)


def test_other_ranks_and_a_restart_give_the_same_bits(cycles):
    changes = ON, "model.name=decay:Whole", "checkpoint.every=1"
    cycles.run(*changes)
    unbroken = bits(cycles.out)
    cycles.run(*changes, ONE_WINDOW)
    options = [f"--set={change}" for change in changes]
    commands.hpcda("run", cycles.config, "--output", cycles.out, "--resume", *options, ranks=2)
    assert bits(cycles.out) == unbroken


def test_a_twin_stays_near_its_truth(world):
    twin = {"twin.steps": 600, "twin.discard": 200, "twin.observe_every": 2, "model.dt": 0.025}
    twin["analysis.method"] = "letkf"
    plain, spread = (
        scores(world, "lorenz96", twin | {"analysis.incremental": on})["rmse_analysis"]
        for on in (False, True)
    )
    assert plain != spread < 1.2 * plain


@pytest.mark.parametrize(
    ("change", "message"),
    [("cycling.step=6h", "windows of one step"), ("analysis.iterations=2", "Keep one")],
)
def test_it_is_refused_where_it_cannot_act(cycles, change, message):
    with pytest.raises(InputError, match=f"analysis.incremental .*{message}"):
        cycles.run(ON, change)
