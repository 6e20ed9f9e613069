"""MOM6, NEMO and ROMS: reports of one sea agree with each model's files, which then restart."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

from hpcda.conventions.nemo_halos import Halos
from hpcda.observations.table import Status
from tests.grids.test_cubes import analyse_on
from tests.support import sea
from tests.support.cases import contents
from tests.support.commands import on_ranks
from tests.support.fields import Case, write_table
from tests.support.models import mom6, nemo, roms
from tests.support.sea import PLACE, WET

MOM6, NEMO = ["Temp", "Salt", "u", "v", "ave_ssh"], ["tn", "sn", "un", "vn", "sshn"]
ROMS = ["temp", "salt", "u", "v", "zeta"]
_ROMS_GRID = ["lat_rho", "lon_rho", "mask_rho", "angle", "h"]


def older_nemo(shift):
    """As version 3.6 names its dimensions, and without layers that move."""
    member = nemo.member(shift).drop_vars(["e3t_n", "e3t_b"])
    return (
        member.drop_indexes(["nav_lev", "time_counter"])
        .rename_dims(nav_lev="z", time_counter="t")
        .reset_coords()
    )


#: Each layout's members, grid file and variables.
LAYOUTS = {
    "mom6": (mom6.member, mom6.geometry, MOM6),
    "mom6-supergrid": (partial(mom6.member, symmetric=False), mom6.supergrid, MOM6),
    "nemo": (nemo.member, None, NEMO),
    "nemo-teos": (partial(nemo.member, teos=True), nemo.mesh_mask, NEMO),
    "nemo-3.6": (older_nemo, nemo.mesh_mask, NEMO),
    "roms-grid-apart": (
        lambda shift: roms.member(shift).drop_vars(_ROMS_GRID),
        lambda: roms.member(0)[_ROMS_GRID],
        ROMS,
    ),
    "roms": (roms.member, None, ROMS),
    "roms-perfect": (partial(roms.member, transform=1, perfect=True), None, ROMS),
}
WARMER = PLACE | {"depth": 100.0, "value": 16.0, "quantity": "sea_water_potential_temperature"}
HIGHER = PLACE | {"value": 0.3, "quantity": "sea_surface_height_above_geoid"}


class Ocean:
    """Analyses of the members that ``member(shift)`` makes."""

    def __init__(self, world, folder, member, grid=None, variables=()):
        self.case, self.variables = Case(world, folder), variables
        self.prior = member(sea.SHIFTS[0])
        sea.write_each(folder, "r.nc", member)
        self.sections = {"localization": {"radius": 20000}}
        if grid:
            grid().to_netcdf(folder / "grid.nc")
            self.sections["grid"] = {"file": "grid.nc"}

    def __call__(self, rows, variables=None, error=1.0, ensemble=(), **source):
        names = variables or self.variables
        source |= {"variable": None, "error": error}
        ensemble = {"variables": names, **dict(ensemble)}
        return self.case("mem*/r.nc", rows, names[0], ensemble, source, **self.sections)

    def restart(self, *arguments, **options):
        """The first member as it is written, and what was added to it."""
        written = self(*arguments, **options).member("mem0/r.nc")
        return written, written - self.prior


@pytest.fixture
def ocean(world, tmp_path):
    return partial(Ocean, world, tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_reports_give_no_innovation_and_offsets_the_closed_form(ocean, tmp_path, caplog, layout):
    model, reports, tables = ocean(*LAYOUTS[layout]), sea.reports(), []
    for quantity, (depth, mean, spread) in reports.items():
        level = {} if depth is None else {"depth": depth}
        write_table(tmp_path / f"{quantity}.csv", PLACE | level | {"value": mean + spread})
        tables.append({"file": f"{quantity}.csv", "quantity": quantity, "error": float(spread)})
    model.sections["observations"] = tables
    out, (_, means, spreads) = model(None), zip(*reports.values(), strict=True)
    assert not caplog.text
    # The members differ in one way only, so n reports take them n / (n + 1) of the way.
    np.testing.assert_allclose((out.prior - means) / spreads, 0, atol=2e-3)
    moved = (out.observations.analysis_mean - out.prior) / spreads
    np.testing.assert_allclose(moved, len(tables) / (len(tables) + 1), atol=2e-3)


@pytest.mark.parametrize("layout", ["mom6", "nemo", "roms"])
def test_the_surface_the_floor_and_the_land_limit_the_sea(ocean, layout):
    model, (lat, lon) = ocean(*LAYOUTS[layout]), sea.positions()
    places = {"lat": lat[[3, 3, 1], [4, 4, 1]], "lon": lon[[3, 3, 1], [4, 4, 1]]}
    out = model(WARMER | places | {"depth": [0.5, 1500, 100]})
    assert out.status == [Status.USED, Status.OUTSIDE_LEVELS, Status.MASKED]
    top = roms.depths(roms.LEVELS, 0.2)[-1, 3, 4] if layout == "roms" else sea.MIDDLES[0]
    assert out.prior[0] == pytest.approx(15 - 0.01 * top)
    name = model.variables[0]
    assert ((out.member("mem0/r.nc")[name] != model.prior[name]) == WET).all()


def test_the_top_of_a_current_is_each_components_own(ocean):
    lat, lon = (each[2:5, 2:6].ravel() for each in sea.positions(0.3, 0.2))
    rows = {"lat": lat, "lon": lon, "value": 0, "quantity": "northward_sea_water_velocity"}
    out = ocean(*LAYOUTS["roms"])(rows, level="bottom")
    assert set(out.status) == {Status.USED}
    j, i = np.mgrid[2:5, 2:6].reshape(2, -1) + np.array([[0.3 - 3], [0.2 - 4]])
    expected = sea.NORTH + 0.02 * (i * np.sin(sea.TURN) + j * np.cos(sea.TURN))
    np.testing.assert_allclose(out.prior, expected, atol=1e-6)


def test_mom6s_layers_follow_its_surface_and_its_checksums_hold(ocean):
    written, change = ocean(*LAYOUTS["mom6"]).restart(HIGHER, error=0.05)
    assert change.ave_ssh[0, 3, 4] > 0.05
    for follower in (change.sfc, change.h.sum("Layer"), change.h2.sum("Layer")):
        np.testing.assert_allclose(follower, change.ave_ssh, atol=1e-10)
    np.testing.assert_allclose(change.h[0, :, 3, 4] / change.sfc[0, 3, 4], sea.LAYERS / 1000)
    for field in written.data_vars.values():
        assert field.checksum == mom6.stamp(field.values)


@pytest.mark.parametrize("labels", ["kg m-3", "m"])
def test_a_mom6_restart_may_be_split_over_files(ocean, tmp_path, labels):
    def member(shift):
        whole = mom6.member(shift)
        whole["u"] = whole.u + 0.001 * xr.DataArray(sea.MIDDLES - 100, dims="Layer")
        return whole.assign_coords(
            Layer=("Layer", [5, 200, 400, 600], {"units": labels, "positive": "up"})
        )

    first = ["Temp", "Salt", "h", "h2"]
    model = ocean(lambda shift: member(shift)[first], mom6.geometry, MOM6)
    sea.write_each(tmp_path, "r_1.nc", lambda shift: member(shift).drop_vars(first))
    rows = WARMER | {"quantity": "eastward_sea_water_velocity", "value": 0.4}
    source = {"variable": None, "error": 0.1}
    out = model.case("mem*/r*.nc", rows, "u", {"variables": MOM6}, source, **model.sections)
    assert out.observations.analysis_mean.item() == pytest.approx(0.35, abs=1e-4)
    on_ranks(3, analyse_on, tmp_path / "case.toml", tmp_path / "three")
    assert contents(out.folder / "analysis.nc") == contents(tmp_path / "three/analysis.nc")


def test_mom6s_labels_are_not_taken_for_positions_in_silence(ocean, caplog):
    ocean(mom6.member)(WARMER | {"lat": 3, "lon": 4}, ["Temp"])
    assert "lonh and lath are taken as positions" in caplog.text


def test_nemo_gets_the_increment_at_both_time_levels(ocean):
    _, change = ocean(*LAYOUTS["nemo"]).restart(WARMER)
    for name in ("t", "s", "u", "v", "ssh"):
        assert abs(change[f"{name}n"]).max() > 0.01
        np.testing.assert_allclose(change[f"{name}b"], change[f"{name}n"], atol=1e-13)
    np.testing.assert_allclose(change.e3t_b.sum("nav_lev"), change.sshb, atol=1e-12)


def test_nemos_date_is_the_end_of_its_last_step(ocean):
    rows = WARMER | {"time": ["2024-02-01T00:30", "2024-01-31T00:30"]}
    out = ocean(*LAYOUTS["nemo"])(rows, time_window="1h")
    assert out.status == [Status.USED, Status.OUTSIDE_WINDOW]


def test_an_unknown_equation_of_state_is_named(ocean, caplog):
    model = ocean(lambda shift: nemo.member(shift).drop_vars("neos"), None, ["tn", "sn"])
    model(WARMER | {"quantity": "sea_water_temperature"})
    assert "assumes that NEMO ran with EOS-80" in caplog.text


@pytest.mark.parametrize("pivot", ["T", "F"])
def test_nemos_halos_and_fold_repeat_their_originals(pivot):
    ny, nx, rng = 6, 10, np.random.default_rng(0)

    def linked(field, kind):
        """The boundary conditions of the NEMO book, with indices from 1."""
        f, sign = np.pad(field, ((1, 0), (1, 0))), 1 if kind == "t" else -1
        mirror = nx + 1 + (pivot == "T") - (kind == "u")
        row = ny - 1 - (pivot == "T") - (kind == "v")
        f[:, 1], f[:, nx] = f[:, nx - 1], f[:, 2]
        for i in range(2, nx):
            f[ny, i] = sign * f[row, mirror - i]
            if (pivot, kind) == ("T", "v"):
                f[ny - 1, i] = sign * f[ny - 2, mirror - i]
            elif (pivot == "T") != (kind == "v") and 2 * i > mirror:
                f[ny - 1, i] = sign * f[ny - 1, mirror - i]
        f[:, 1], f[:, nx] = f[:, nx - 1], f[:, 2]
        return f[1:, 1:]

    halos = Halos.of(*(linked(rng.uniform(0, 80, (ny, nx)), "t") for _ in range(2)))
    for kind, shift in {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}.items():
        field = rng.standard_normal((ny, nx))
        # The column beside the seam may mirror a halo, so the conditions are applied until still.
        np.testing.assert_array_equal(halos.filled(field, shift), linked(linked(field, kind), kind))


def test_roms_gets_the_increment_at_every_time_level_on_any_ranks(ocean, tmp_path):
    model = ocean(*LAYOUTS["roms-perfect"])
    written, change = model.restart(WARMER)
    assert change.temp[0, :, :, 3, 4].min() > 1
    for name in ("temp", "u", "ubar", "zeta"):
        assert abs(change[name]).max() > 0.01
        assert abs(written[name].diff(written[name].dims[1])).max() < 1e-13
    on_ranks(3, analyse_on, tmp_path / "case.toml", tmp_path / "three")
    one, three = (tmp_path / each / "members/mem3/r.nc" for each in ("out0", "three"))
    assert contents(one) == contents(three)


def test_roms_depth_mean_follows_its_current(ocean):
    def sheared(shift):
        member = roms.member(shift)
        member["u"] = member.u + 0.1 * shift * member.s_rho
        return member

    _, change = ocean(sheared, None, ROMS).restart(WARMER)
    floor = (roms.FLOOR[:, 1:] + roms.FLOOR[:, :-1]) / 2
    layers = -np.diff(roms.depths(roms.EDGES, 0, floor=floor), axis=0)
    np.testing.assert_allclose(change.ubar[0], (change.u[0] * layers).sum("s_rho") / floor)


def test_the_later_record_of_a_roms_restart_is_analysed(ocean):
    def two_records(shift):
        new = roms.member(shift)
        old = roms.member(-shift).assign_coords(ocean_time=new.ocean_time.copy(data=[0.0]))
        return xr.concat([new, old], "ocean_time", data_vars="minimal")

    _, change = ocean(two_records, None, ["temp"]).restart(WARMER)
    assert change.temp[0, :, 3, 4].min() > 1
    assert not change.temp[1].any()


def test_nemos_real_surface_temperature(world, tmp_path, shared):
    real = xr.load_dataset(
        shared / "data/grids/nemo_1m_20150101-20150201_grid-T.nc", decode_times=False
    )
    model = Ocean(world, tmp_path, lambda e: real.assign(tos=real.tos.copy(data=real.tos.data + e)))
    model.sections = {}
    # Around the globe, at the seam, and along the north fold.
    j, i = np.meshgrid([*range(40, 330, 41), 328, 329], [*range(0, 360, 23), 359])
    lat, lon, tos = (
        real[name].values.squeeze()[j, i].ravel() for name in ("nav_lat", "nav_lon", "tos")
    )
    rows = {"lat": lat.astype(float), "lon": lon.astype(float), "value": np.nan_to_num(tos)}
    out = model(rows | {"quantity": "sea_surface_temperature"}, ["tos"])
    np.testing.assert_allclose(out.prior, tos, atol=1e-4)
    one = {key: each[np.flatnonzero(tos > 20)[0]] for key, each in rows.items()}
    out = model(one | {"value": one["value"] + 1, "quantity": "sea_surface_temperature"}, ["tos"])
    assert (out.observations.analysis_mean - out.prior).item() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("source", [{"variable": None}, {"level": "top"}])
def test_a_radars_file_is_compared_with_the_top_layers_current(ocean, tmp_path, source):
    about = {"standard_name": "surface_northward_sea_water_velocity", "units": "cm s-1"}
    columns = {key: ("n", [each]) for key, each in PLACE.items()}
    xr.Dataset(columns | {"value": ("n", [-10.0], about)}).to_netcdf(tmp_path / "radar.nc")
    model = ocean(*LAYOUTS["nemo"])
    source = source | {"file": "radar.nc", "error": 0.1}
    out = model.case("mem*/r.nc", None, "vn", {"variables": ["un", "vn"]}, source)
    assert out.prior == pytest.approx([sea.NORTH], abs=1e-5)
