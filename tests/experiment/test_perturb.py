import numpy as np
import pytest
import tomli_w
import xarray as xr

from hpcda.commands.perturb import Perturb
from hpcda.errors import InputError
from tests.support.cases import contents
from tests.support.commands import hpcda
from tests.support.cycles import produce
from tests.support.fields import noise, plain


def configure(folder, dataset, **settings):
    dataset.to_netcdf(folder / "restart.nc")
    table = {"file": "restart.nc", "size": 8, "error": {"t": 2.0}, "length_scale": 200, **settings}
    (folder / "first.toml").write_text(tomli_w.dumps({"perturb": table}))
    return folder / "first.toml"


def members(world, folder, dataset, **settings):
    produce(world, Perturb, configure(folder, dataset, **settings), folder / "out")
    files = sorted((folder / "out/members").iterdir())
    return xr.concat(map(xr.load_dataset, files), "member", data_vars="all")


@pytest.mark.parametrize(("vertical", "between_levels"), [(None, 1), (0, 0), (1.5, 0.8007)])
def test_the_noise_has_its_size_and_its_correlations(world, tmp_path, vertical, between_levels):
    axes = {
        "lev": ("lev", [2.0, 5, 8], {"units": "hPa"}),
        "y": np.arange(90.0),
        "x": np.arange(90.0),
    }
    one = xr.Dataset({"t": (tuple(axes), noise(3, 90, 90))}, axes)
    extra = {} if vertical is None else {"vertical_length_scale": vertical}
    added = (members(world, tmp_path, one, length_scale=2, **extra).t - one.t).values
    np.testing.assert_allclose(added.mean(axis=0), 0, atol=1e-13)
    variance = np.mean(added**2)
    assert np.sqrt(variance * 8 / 7) == pytest.approx(2, rel=0.03)
    assert np.mean(added[..., 2:] * added[..., :-2]) / variance == pytest.approx(0.6065, abs=0.03)
    assert np.mean(added[:, 1:] * added[:, :-1]) / variance == pytest.approx(
        between_levels, abs=0.03
    )


def test_masks_signs_bounds_selections_and_other_variables_are_kept(world, tmp_path):
    one = plain().isel(member=0)
    one["q"], one["ice"] = one.t * 1e-6, one.t * 0 + 0.9
    one.t[:, 2, 3] = np.nan
    found = members(
        *(world, tmp_path, one),
        error={"t": 1, "q": 2, "ice": 0.3},
        relative=["q"],
        bounds={"ice": [0, 1]},
        select={"lev": "1:"},
    )
    assert (found.t.isnull() == one.t.isnull()).all() and (found.ps == one.ps).all()
    assert (found.q[:, 0] == one.q[0]).all() and (found.q[:, 1:] != one.q[1:]).all()
    assert found.q.min() > 0 and found.ice.max() == 1
    np.testing.assert_allclose(found.q.mean("member"), one.q)


def test_the_command_gives_the_same_bits_on_any_ranks(world, tmp_path):
    config = configure(tmp_path, plain().isel(member=0), vertical_length_scale=1)
    before = (tmp_path / "restart.nc").read_bytes()
    produce(world, Perturb, config, tmp_path / "alone")
    assert "8 members" in hpcda("perturb", config, cwd=tmp_path, ranks=3).stdout
    for path in (tmp_path / "alone/members").iterdir():
        assert contents(path) == contents(tmp_path / "first/members" / path.name)
    assert (tmp_path / "restart.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"error": {"t": 0}}, r"perturb\.error\.t must be above 0"),
        ({"error": {"tt": 1}}, "Did you mean 't'"),
        ({"relative": ["ps"]}, "not perturbed"),
        ({"file": "absent.nc"}, r"perturb\.file: no file matches"),
        ({"error": {"ps": 1}, "vertical_length_scale": 1}, "has no effect"),
    ],
)
def test_bad_settings_are_named(world, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        members(world, tmp_path, plain().isel(member=0), **settings)


@pytest.mark.shows("perturb.missing_values")
def test_land_that_is_stored_as_zero_gets_no_noise(world, tmp_path, caplog):
    one = plain().isel(member=0)
    one.t[..., 0] = 0
    members(world, tmp_path, one)
    assert "perturb.missing_values" in caplog.text
    (folder := tmp_path / "masked").mkdir()
    found = members(world, folder, one, missing_values={"t": 0})
    assert not found.t[..., 0].any() and (found.t[..., 1:] != one.t[..., 1:]).all()
