import numpy as np
import pytest
import xarray as xr

from hpcda.commands.run import Run
from hpcda.errors import InputError, RunError
from hpcda.observations.table import Status
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.cycles import MEMBERS, Cycles, at, line, produce
from tests.support.fields import LAT, LON, Case, noise, plain, soundings, write_table

ONE = {"time": at(3), "x": 2, "value": 9.0}
OPERATORS = """
import numpy as np
def speed(u, v): return np.hypot(u, v)
def cube(value, x): return value**3 + x
def flat(u): return u.mean(axis=1)
def broken(u): return 1 / 0
def stranger(u, w): return u
"""


@pytest.fixture
def cycles(world, tmp_path):
    (tmp_path / "operators.py").write_text(OPERATORS)
    return Cycles(world, tmp_path)


def kept(cycles, name):
    files = sorted((cycles.out / "observations").iterdir())
    return [xr.load_dataset(file, decode_times=False)[name].values.tolist() for file in files]


def test_a_run_equals_a_dense_kalman_filter(cycles):
    hours, x = np.array([0.2, 2, 5.6, 6, 13, 17.4, 24]), np.array([1, 4, 4, 9, 0, 7, 11])
    value = 5 + hours + noise(7)
    summary = cycles({"time": at(*hours), "x": x, "value": value})
    # The model only adds the hours, so all observations can be taken back to the start.
    prior = cycles.prior.u.values
    mean, covariance = prior.mean(axis=0), np.cov(prior.T)
    gain = covariance[:, x] @ np.linalg.inv(covariance[np.ix_(x, x)] + 0.25 * np.eye(7))
    mean = mean + gain @ (value - np.rint(hours) - mean[x]) + 24
    covariance -= gain @ covariance[x]
    final = cycles.read("final.nc")
    np.testing.assert_allclose(final.state.mean("member"), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(final.state.values.T), covariance, atol=1e-9)
    fields = cycles.read("fields/20240229T000000.nc")
    np.testing.assert_allclose(fields.u_mean, mean, atol=1e-9)
    np.testing.assert_allclose(fields.u_spread, np.sqrt(covariance.diagonal()), atol=1e-9)
    member = cycles.read("members/m2.nc")
    np.testing.assert_array_equal(member.u, final.state[1])
    np.testing.assert_array_equal(member.v, cycles.prior.v[1])
    assert member.time == fields.time == 24
    assert (summary["start"], summary["end"]) == ("2024-02-28T00:00:00", "2024-02-29T00:00:00")


def test_each_observation_is_used_once_in_its_own_window(cycles, caplog):
    hours = [24, 0, 6, 6 + 1 / 3600, -3, 24.001, 1, 19]
    table = {"time": [*at(*hours), ""], "x": 3, "value": 5 + np.array([*hours, 0])}
    summary = cycles(table, cycling={"keep_observations": True})
    assert kept(cycles, "line") == [[4, 8], [5], [], [2, 9]]
    assert cycles.read("history.nc").observations_used.values.tolist() == [2, 1, 0, 2]
    status = {"missing_position": 1, "outside_window": 3}
    assert summary["observations"] == {"read": 9, "used": 5, "rejected": 4, "status": status}
    assert "nothing in 1 of 4 windows: 2024-02-28T12:00:00 to 2024-02-28T18:00:00" in caplog.text
    assert "cycle 3 has no usable observations" in caplog.text


def test_a_missing_file_and_a_cycle_with_nothing_usable_leave_the_forecast(cycles, caplog):
    write_table(cycles.folder / "a.csv", ONE)
    write_table(cycles.folder / "c.csv", {"time": at(14, 15), "x": [99, 1], "value": [5, np.nan]})
    summary = cycles(None, {"file": ["a.csv", "b.csv", "c.csv"]})
    assert summary["observations"]["status"] == {"missing_value": 1, "outside_grid": 1}
    assert "b.csv; the run goes on" in caplog.text
    first, third = (cycles.read(f"fields/20240228T{hour}0000.nc") for hour in ("06", "18"))
    assert abs(first.u_increment).max() > 0.1
    np.testing.assert_allclose(third.u_mean, first.u_mean + 12)


def test_fields_come_at_their_interval_in_the_members_calendar(cycles):
    cycles.members(line(calendar="360_day"))
    table = {"time": ["2024-02-30T12:00"], "x": 2, "value": 65.0}
    timing = {"end": "2024-03-01", "window": "12h", "fields_every": "1 day"}
    assert cycles(table, cycling=timing)["observations"]["used"] == 1
    names = sorted(path.name for path in (cycles.out / "fields").iterdir())
    assert names == ["20240229T000000.nc", "20240230T000000.nc", "20240301T000000.nc"]


def test_a_run_goes_on_from_its_members_as_if_unbroken(cycles):
    table = {"time": at(3, 12, 15), "x": [2, 5, 8], "value": [9.0, 16, 21]}
    cycles(table)
    whole = cycles.read("final.nc").state
    cycles.run("cycling.end=2024-02-28T12:00:00")
    second = cycles.run(f"ensemble.files={cycles.out}/members/*.nc")
    assert second["observations"]["used"] == 1
    np.testing.assert_array_equal(cycles.read("final.nc").state, whole)


def test_a_longer_run_takes_new_files_for_its_new_windows_only(cycles):
    cycles.configure(ONE, {"file": "obs*.csv"}, checkpoint={"every": 1})
    cycles.run("cycling.end=2024-02-28T12:00:00")
    write_table(cycles.folder / "obs2.csv", {"time": at(11, 20), "x": 5, "value": [16, 25]})
    cycles.run(resume=True)
    assert cycles.read("history.nc").observations_used.values.tolist() == [1, 0, 0, 1]


def test_a_smoother_takes_later_observations_back_in_time(cycles):
    cycles({"time": at(15), "x": 2, "value": 23.0}, smoother={"lag": 1})
    fields = cycles.read("fields/20240228T180000.nc")
    np.testing.assert_allclose(fields.u_smoothed_mean, fields.u_mean - 6)


def test_withheld_and_outlying_rows_do_not_act(cycles):
    cycles(ONE)
    alone = cycles.read("final.nc").state
    write_table(cycles.folder / "held.csv", {"time": at(2), "x": 7, "value": 8.0})
    held = {"file": "held.csv", "variable": "u", "error": 1, "withheld": True}
    table = {"time": at(3, 4), "x": 2, "value": [9, 900]}
    summary = cycles(table, more=[held], quality={"outlier_threshold": 5})
    assert summary["observations"]["status"] == {"outlier": 1, "withheld": 1}
    assert summary["rmse_withheld"] == pytest.approx(abs(8 - cycles.prior.u[:, 7].mean() - 2))
    np.testing.assert_array_equal(cycles.read("final.nc").state, alone)


def test_masks_bounds_and_logarithms(cycles):
    prior = line()
    prior.u[:, 4] = prior.u[0, 6] = np.nan
    cycles.members(prior)
    table = {"time": at(6, 6, 6), "x": [2, 4.5, 9], "value": [-50.0, 11, 90]}
    ensemble = {"log_transform": ["u"], "bounds": {"u": [0, 20]}}
    summary = cycles(table, ensemble=ensemble, cycling={"end": "2024-02-28 06:00"})
    state = cycles.read("final.nc").state.values
    assert np.flatnonzero(np.isnan(state).any(axis=0)).tolist() == [4, 6]
    # The report of −50 ± 0.5 pulls u to the most probable value, which is still positive.
    logs, u = np.log(prior.u.values[:, 2] + 6), np.linspace(0.01, 10, 1000)
    cost = np.square(np.log(u) - logs.mean()) / logs.var(ddof=1) + np.square((u + 50) / 0.5)
    assert np.median(state[:, 2]) == pytest.approx(u[cost.argmin()], rel=0.1)
    assert np.nanmin(state) > 0 and np.nanmax(state) == 20
    assert summary["clipped"] == (state == 20).sum()
    assert summary["observations"]["status"] == {"masked": 1}


@pytest.mark.parametrize("name", ["speed", "cube"])
def test_a_users_operator_sees_each_member_at_the_observations_place_and_time(cycles, name):
    u, v = (cycles.prior[n][:, 2:4].mean("x").values + 3 for n in "uv")
    predicted = np.hypot(u, v) if name == "speed" else u**3 + 2.5
    cycles(
        {"time": at(3, 4), "x": [2.5, 50], "value": predicted.mean() + 1},
        {"operator": f"operators:{name}"},
        model={"rows": 2},
        ensemble={"variables": ["u", "v"]},
        cycling={"keep_observations": True},
    )
    assert kept(cycles, "status")[0] == [Status.USED, Status.OUTSIDE_GRID]
    assert kept(cycles, "prior_mean")[0][0] == pytest.approx(predicted.mean())
    gain = np.cov(cycles.prior.v[:, 8], predicted)[0, 1] / (predicted.var(ddof=1) + 0.25)
    assert cycles.read("fields/20240228T060000.nc").v_increment[8] == pytest.approx(gain)
    (cycles.folder / "elsewhere").mkdir()
    again = produce(cycles.world, Run, cycles.out / "config.toml", cycles.folder / "elsewhere")
    assert again["observations"]["used"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("cycling.window=6", "must be text"),
        ("cycling.window=soon", "with a unit"),
        ("cycling.step=4h", "must divide the window"),
        ("cycling.step=", "cycling.step is missing"),
        ("cycling.fields_every=9h", "multiple of the window"),
        ("cycling.end=2024-02-30", "calendar does not have"),
        ("cycling.start=2024-03-01", "at least one window after"),
        ("model.shape=13", "the model has 1 x 13"),
        ("model.rat=2", "Did you mean 'rate'"),
        ("observations.predicted=true", "no file can know"),
        ("observations.file=nothing.csv", "No observation file matches"),
        ('observations.columns.time=""', "has no column for the time"),
        ("observations.operator=operators:sped", "Did you mean 'speed'"),
        ("observations.operator=operators:stranger", "has no variable 'w'.* operator needs w"),
        ("observations.operator=operators:flat", "for each observation and member"),
    ],
)
def test_bad_settings_are_named(cycles, change, message):
    cycles.configure(ONE)
    with pytest.raises(InputError, match=message):
        cycles.run(change)


def test_a_single_analysis_takes_an_operator_too(cycles):
    u, v = (cycles.prior[name][:, 2].values for name in "uv")
    result = Case(cycles.world, cycles.folder)(
        cycles.prior,
        {"x": 2, "value": 7},
        "u",
        ensemble={"variables": ["u", "v"]},
        source={"operator": "operators:speed"},
    )
    assert result.prior[0] == pytest.approx(np.hypot(u, v).mean())


def test_an_operator_that_raises_is_named_with_its_line(cycles):
    with pytest.raises(RunError, match=r"ZeroDivisionError.*operators.py, line 6"):
        cycles(ONE, {"operator": "operators:broken"})


def test_members_without_a_date_need_a_start(cycles):
    cycles.members(line().drop_vars("time"))
    with pytest.raises(InputError, match=r"cycling\.start is missing"):
        cycles(ONE)
    cycles.run("cycling.start=2024-02-28T02:00:00+02:00")
    fields = xr.load_dataset(cycles.out / "fields/20240228T060000.nc")
    assert fields.u_mean.time == np.datetime64("2024-02-28T06")


def test_staggered_and_curvilinear_members_keep_their_grids(cycles):
    j, i = np.indices((6, 9))
    coordinates = {
        "lat": (("j", "i"), 40 + j + 0.1 * i, LAT),
        "lon": (("j", "i"), i - 0.1 * j, LON),
        "lat_u": (("j", "iu"), (39.95 + j + 0.1 * i)[:, 1:], LAT),
        "lon_u": (("j", "iu"), (i - 0.5 - 0.1 * j)[:, 1:], LON),
    }
    fields = {"t": (("member", "j", "i"), noise(MEMBERS, 6, 9))}
    fields["u"] = (("member", "j", "iu"), noise(MEMBERS, 6, 8, seed=1))
    cycles.members(xr.Dataset(fields, coordinates))
    summary = cycles(
        {"time": at(3), "lat": 43, "lon": 4, "value": 2},
        model={"name": "external", "command": ["cp", "{input}", "{output}"]},
        cycling={"start": "2024-02-28", "window": "12h", "step": None},
        ensemble={"variables": ["t", "u"]},
    )
    final, member = cycles.read("final.nc"), cycles.read("members/m1.nc")
    assert summary["observations"]["used"] == 1 and (member.t != cycles.prior.t[0]).all()
    np.testing.assert_array_equal(final.state[0], member.u)
    np.testing.assert_array_equal(final.state_1[0], member.t)
    np.testing.assert_array_equal(final.state_1.latitude_1, member.lat)


def resumed(world, config, folder):
    return produce(world, Run, config, folder, resume=True)


def test_an_idle_rank_and_a_users_operator_change_no_bit(cycles):
    cycles(
        {"time": at(3, 4, 20), "x": [5.5, 1, 99], "value": 12},
        {"operator": "operators:speed"},
        model={"rows": 2},
        ensemble={"variables": ["u", "v"], "log_transform": ["v"]},
        cycling={"window": "12h", "keep_observations": True},
        subdomains={"size": 6},
    )
    on_ranks(3, resumed, cycles.config, cycles.folder / "three")
    assert contents(cycles.folder / "three/final.nc") == contents(cycles.out / "final.nc")


def test_a_resumed_run_on_other_ranks_has_the_same_bits_everywhere(cycles):
    cycles.members(plain(MEMBERS))
    table = soundings(60) | {"time": at(*np.random.default_rng(1).uniform(-1, 25, 60))}
    cycles.configure(
        table,
        {"variable": "t"},
        model={"shape": [9, 12], "rows": 4, "estimate": {"rate": {"guess": 0, "error": 0.1}}},
        ensemble={"variables": ["t", "ps"]},
        cycling={"start": "2024-02-28", "keep_observations": True},
        analysis={"method": "enkf"},
        localization={"taper": None, "radius": 400},
        checkpoint={"every": 1},
    )
    whole, unbroken = cycles.run(), cycles.out
    cycles.run("cycling.end=2024-02-28T12:00:00")
    summary = on_ranks(3, resumed, cycles.config, cycles.out)[0]
    assert summary["resumed_from"] == 2
    assert summary["observations"] == whole["observations"]
    assert summary["parameters"] == whole["parameters"]
    names = [path.relative_to(unbroken) for path in unbroken.glob("[fmo]*/*.nc")]
    assert len(names) == 4 + MEMBERS + 4
    for name in (*names, "final.nc", "history.nc"):
        found, expected = (contents(folder / name) for folder in (cycles.out, unbroken))
        for key in set(expected) - {"type_name", "type_variable", "file_name"}:
            assert found[key] == expected[key], (name, key)


@pytest.mark.parametrize("units", ["hours", "days"])
def test_the_selected_record_gives_the_start_and_gets_the_end(cycles, units):
    clock = ("time", np.array([0, 1], np.int32), {"units": f"{units} since 2024-02-27 00:00"})
    cycles.members(line().drop_vars("time").expand_dims(time=2, axis=1).assign_coords(time=clock))
    first = np.datetime64("2024-02-27T00")
    start = first + (24 if units == "days" else 1)
    table, end = {"time": str(start + 3), "x": 2, "value": 9.0}, start + 6
    summary = cycles(table, ensemble={"select": {"time": 1}}, cycling={"end": str(end)})
    assert summary["observations"]["used"] == summary["cycles"] == 1
    assert list(xr.load_dataset(cycles.out / "members/m1.nc").time.values) == [first, end]


def test_kf_takes_an_operator_of_two_variables(cycles):
    (cycles.folder / "operators.py").write_text("def both(u, v): return u + 2 * v")
    sections = {"analysis": {"method": "kf"}, "background": {"error": 1, "length_scale": 0}}
    result = Case(cycles.world, cycles.folder)(
        line(),
        {"x": 2, "value": 20},
        "u",
        {"variables": ["u", "v"]},
        {"operator": "operators:both", "error": 1},
        localization={},
        **sections,
    )
    gain = (20 - result.prior[0]) / 6
    moves = [result.analysis[f"{name}_increment"].values[2] for name in "uv"]
    assert moves == pytest.approx([gain, 2 * gain])
