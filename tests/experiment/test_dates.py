"""Members and observations of different dates are never combined in silence."""

import numpy as np
import pytest

from hpcda.errors import InputError
from tests.support.commands import hpcda
from tests.support.cycles import Cycles, at
from tests.support.fields import MEMBERS, Case, noise, plain, write_members

PLACE = {"lat": 44, "lon": 1}
HOURS = {"units": "hours since 2024-02-28"}


@pytest.fixture
def case(world, tmp_path):
    return Case(world, tmp_path)


def dated(hours=0.0, **attributes):
    """Members of ps, each dated so many hours after 2024-02-28."""
    time = ("member", np.broadcast_to(hours, MEMBERS).astype(float), HOURS | attributes)
    return plain()[["ps"]].assign_coords(time=time)


def as_text(name, hours):
    words = [text.replace("T", "_") for text in at(*hours)]
    return plain()[["ps"]].assign({name: (("member", "Time"), np.array(words, "S19")[:, None])})


def issued(hours):
    """Forecasts of several ages, whose time of validity is not stored."""
    lead = ("member", 6.0 * np.arange(MEMBERS), {"standard_name": "forecast_period", "units": "h"})
    return dated(hours - lead[1], standard_name="forecast_reference_time").assign_coords(step=lead)


STALE = np.array([0, 0, -48.0, 0, 0, 0])
LAYOUTS = {
    "time": dated,
    "WRF": lambda hours: as_text("Times", hours),
    "MPAS": lambda hours: as_text("xtime", hours),
    "lead times": issued,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stale_member_is_named(case, layout):
    files = write_members(case.folder, LAYOUTS[layout](STALE))
    expected = r"m3.nc: member 2 is dated 2024-02-26T00:00:00, but 5 of the 6 are dated 2024-02-28"
    with pytest.raises(InputError, match=expected):
        case(files, PLACE | {"value": 1000}, "ps")
    write_members(case.folder, LAYOUTS[layout](0 * STALE))
    table = PLACE | {"value": 1000, "time": at(2, 4)}
    assert case(files, table, "ps", source={"time_window": "3h"}).status == [0, 6]


def test_a_stale_member_inside_one_file_stops_every_rank(case):
    config = case.configure(dated(STALE), PLACE | {"value": 1000}, "ps")
    assert "member 2 is dated" in hpcda("check", config, ranks=3, status=2).stderr


def test_a_climatological_ensemble_runs_and_has_no_date(case, caplog):
    table = PLACE | {"value": 1000, "time": at(0)}
    assert case(dated(8760.0 * np.arange(MEMBERS)), table, "ps").status == [0]
    assert not caplog.messages
    with pytest.raises(InputError, match=r"needs the members' date.* Set ensemble.date"):
        case(dated(8760.0 * np.arange(MEMBERS)), table, "ps", source={"time_window": "1h"})


@pytest.mark.shows("ensemble.date")
def test_a_given_date_replaces_the_members_own(case):
    table, window = PLACE | {"value": 1000, "time": at(0, 24)}, {"time_window": "1h"}
    assert case(dated(STALE), table, "ps", {"date": "2024-02-29"}, window).status == [6, 0]


@pytest.mark.shows("observations.time_window")
def test_only_the_rows_of_the_window_act(case):
    table = PLACE | {"value": [1005, 1002, 1001, 1005], "time": at(-3.1, -3, 3, 700)}
    result = case(dated(), table, "ps", source={"time_window": "3h"})
    assert result.status == [6, 0, 0, 6]
    prior = plain().ps.sel(PLACE).values
    gain = prior.var(ddof=1) / (prior.var(ddof=1) + 0.25 / 2)
    found = result.analysis.ps_increment.sel(PLACE).item()
    assert found == pytest.approx(gain * (1001.5 - prior.mean()), abs=1e-9)


def test_without_a_window_far_rows_are_used_with_a_warning(case, caplog):
    case(dated(), PLACE | {"value": [1000, 1001], "time": at(5, 20)}, "ps")
    assert not caplog.messages
    assert case(dated(), PLACE | {"value": [1000, 1001], "time": at(5, 720)}, "ps").status == [0, 0]
    assert "1 of 2 rows of observations.0 lie more than a day, and up to 30.0" in caplog.text


def test_a_window_needs_times_and_a_single_analysis(case, world, tmp_path):
    with pytest.raises(InputError, match=r"no row of .* has a time"):
        case(dated(), PLACE | {"value": 1000}, "ps", source={"time_window": "3h"})
    with pytest.raises(InputError, match="no effect in a cycling run"):
        Cycles(world, tmp_path)({"time": at(1), "x": 1, "value": 5}, {"time_window": "3h"})


def test_members_with_other_calendars_are_shown_with_their_dates(case):
    for member in range(3):
        clock = {"units": "days since 2000-01-01"} | ({"calendar": "noleap"} if member == 2 else {})
        one = plain().ps.isel(member=member).expand_dims(time=[7300.0, 7665])
        one.assign_coords(time=one.time.assign_attrs(clock)).to_netcdf(
            case.folder / f"m{member}.nc"
        )
    with pytest.raises(InputError, match=r"2020-01-01.* noleap calendar.* 2019-12-27.* standard"):
        case("m*.nc", PLACE | {"value": 1000, "time": "2020-06-01"}, "ps")


@pytest.mark.parametrize("dates", ["members", "observations"])
def test_each_date_has_its_own_random_draws(case, dates):
    def draws(hours):
        prior = dated(hours) if dates == "members" else plain()
        table = PLACE | {"value": 1000, "time": at(hours)}
        options = {"analysis": {"method": "pi"}, "output": {"perturbations": True}}
        return case(prior, table, "ps", **options).observations.perturbation.values

    assert np.array_equal(draws(6), draws(6))
    assert (draws(6) != draws(30)).all()


def test_a_run_scores_the_withheld_rows_that_it_misses_but_no_fill_value(world, tmp_path):
    cycles = Cycles(world, tmp_path)
    held = np.array([21.0, 22, 23, 24, 25, -999])
    (tmp_path / "held.csv").write_text(
        "time,x,value\n" + "".join(f"{at(6)[0]},{x},{value}\n" for x, value in enumerate(held))
    )
    summary = cycles(
        {"time": at(6), "x": 9, "value": 11},
        more=[{"file": "held.csv", "variable": "u", "error": 0.5, "withheld": True}],
        quality={"outlier_threshold": 3},
    )
    assert summary["observations"]["status"] == {"outlier": 1, "withheld": 5}
    misses = held[:5] - 6 - cycles.prior.u.values[:, :5].mean(axis=0)
    assert summary["rmse_withheld"] == pytest.approx(np.sqrt(np.mean(misses**2)))


def test_a_filter_that_rejects_all_that_it_misses_is_said_to_diverge(world, tmp_path, caplog):
    hours, x = (each.ravel() for each in np.mgrid[1:25, 0:12])
    table = {"time": at(*hours), "x": x, "value": 5 + hours + np.where(x, 12, 0) + noise(len(x))}
    Cycles(world, tmp_path)(table, cycling={"window": "1h"}, quality={"outlier_threshold": 3})
    assert "may be diverging" in caplog.text


def test_an_analysis_that_fits_worse_than_the_prior_says_so(case, caplog):
    """The operator has a turning point, so a linear update steps far past the observed value."""
    (case.folder / "own.py").write_text("def steep(ps):\n    return (ps - 1000) ** 7\n")
    result = case(plain(), PLACE | {"value": 900}, "ps", source={"operator": "own:steep"})
    fit = result.summary["types"][0]["fit"]
    assert fit["analysis_rms"] > fit["prior_rms"]
    assert "worse than the prior did" in caplog.text
