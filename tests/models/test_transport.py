import numpy as np
import pytest

from hpcda._kernels import remap
from hpcda.config.model import choose_model
from hpcda.errors import InputError
from hpcda.grids.cells import Cells, box_cell
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.commands import on_ranks
from tests.support.inversions import (
    LAT,
    LON,
    RADIUS,
    YEAR,
    configured,
    rotation,
    transport,
    write_map,
)

REGION = [10, 70, -30, 60]


def carried(world, table, field, steps):
    """The model, and this rank's part of `field(latitude, longitude)` after the steps."""
    model = choose_model(configured({"model": table}))
    layout = Layout(model.grid, Decomposition(world, Tiling(model.grid.shape, (3, 4))))
    model.bind([layout])
    values = field(*np.radians(model.grid.coordinates(layout.decomposition.columns)))
    slab = Slab(layout, values.reshape(*layout.decomposition.box.shape, 1, 1).copy())
    model.advance([slab], 0, steps)
    return model, slab


def bell(lat, lon, centre=(0.0, -np.pi / 2)):
    cosine = np.sin(lat) * np.sin(centre[0]) + np.cos(lat) * np.cos(centre[0]) * np.cos(
        lon - centre[1]
    )
    return 500 * (1 + np.cos(np.pi * np.minimum(np.arccos(cosine.clip(-1, 1)) / 0.6, 1)))


def rough(lat, lon):
    return 1.0 * (np.sin(40 * lat + 23 * lon) > 0.3)


def storms(folder, **changes):
    """Divergent winds that change in time."""
    u, v = np.random.default_rng(1).normal(0, 25, (2, 2, len(LAT), len(LON)))
    return transport(folder, (u + 30, v + 10 * np.sin(np.radians(LON))), [0, 4], **changes)


def test_the_kernel_is_its_numpy_twin():
    rng = np.random.default_rng(0)
    q, mass = rng.random((18, 5)), 1 + rng.random(18)
    shift = 1.7 + 0.4 * rng.random(11)
    left, right = np.diff(q, axis=0)[:-1], np.diff(q, axis=0)[1:]
    size = np.min([2 * abs(left), 2 * abs(right), abs(left + right) / 2], axis=0)
    slope = np.pad(np.where(left * right > 0, np.sign(left) * size, 0), ((1,), (0,)))
    cell, part = np.divmod(4 + np.arange(11) - shift, 1)
    cell, part, weight = cell.astype(int), part[:, None], mass[:, None]
    gas = np.cumsum(weight * q, 0)[cell - 1] + weight[cell] * part * (
        q[cell] + slope[cell] * (part - 1) / 2
    )
    air = np.cumsum(weight, 0)[cell - 1] + weight[cell] * part
    index, ghosts = np.r_[10:14, 0:10, 14:18][None], q[np.r_[0:4, 14:18]]
    found = remap.sweep(q[4:14], ghosts, index, mass[None], shift[None], np.zeros((1, 2)), 1)
    np.testing.assert_allclose(found, np.diff(gas, axis=0) / np.diff(air, axis=0), rtol=1e-12)


@pytest.mark.parametrize(
    ("steps", "centre", "most"), [(12, (np.pi / 2, 0), 0.06), (48, (0, -np.pi / 2), 0.15)]
)
def test_a_bell_crosses_the_poles(world, tmp_path, steps, centre, most):
    model, slab = carried(
        world, transport(tmp_path, rotation(np.pi / 2), resolution=2.5), bell, steps
    )
    exact = bell(*np.radians(model.grid.coordinates(slab.layout.decomposition.columns)), centre)
    found, area = slab.values.ravel(), model.cells.areas.ravel()
    assert np.sqrt(area @ (found - exact) ** 2 / (area @ exact**2)) < most
    assert found.min() >= 0


@pytest.mark.parametrize("diffusivity", [0, 5e6])
def test_mass_and_bounds_hold_in_divergent_winds(world, tmp_path, diffusivity):
    table = storms(tmp_path, resolution=[6, 8], diffusivity=diffusivity)
    (model, before), (_, after) = (carried(world, table, rough, steps) for steps in (0, 16))
    masses = [model.cells.areas.ravel() @ slab.values.ravel() for slab in (before, after)]
    assert masses[1] == pytest.approx(masses[0], rel=1e-13)
    assert 0 <= after.values.min() <= after.values.max() <= 1 + 1e-14
    assert np.abs(after.values - before.values).mean() > 0.2


@pytest.mark.parametrize("region", [[-90, 90, 0, 360], REGION, [30, 90, 0, 360]])
def test_a_uniform_field_stays_uniform_and_decays(world, tmp_path, region):
    table = storms(tmp_path, resolution=5, region=region, diffusivity=1e6)
    uniform = lambda lat, lon: np.full(len(lat), 1800.0)  # noqa: E731
    np.testing.assert_allclose(carried(world, table, uniform, 16)[1].values, 1800, rtol=1e-13)
    table = transport(tmp_path, (0, 0), lifetime=0.1)
    decayed = 1800 * np.exp(-86400 / (0.1 * YEAR))
    np.testing.assert_allclose(carried(world, table, uniform, 4)[1].values, decayed, rtol=1e-13)


def test_diffusion_damps_a_spherical_harmonic_at_its_rate(world, tmp_path):
    table = transport(tmp_path, (0, 0), resolution=5, diffusivity=2e6)
    harmonic = lambda lat, lon: np.cos(lat) ** 3 * np.sin(3 * lon)  # noqa: E731
    before, after = (carried(world, table, harmonic, n)[1].values.ravel() for n in (0, 20))
    rate = -np.log(after @ before / (before @ before)) / (5 * 86400)
    assert rate == pytest.approx(2e6 * 12 / RADIUS**2, rel=0.03)


def test_air_flows_into_a_region_from_the_background_field(world, tmp_path):
    outside = write_map(tmp_path / "q.nc", "q", 1.8 + LAT[:, None] / 1000, "ppm", [0, 30])
    table = transport(tmp_path, rotation(0), resolution=5, region=REGION, background=outside)
    _, slab = carried(world, table, lambda lat, lon: 0 * lat, 6)  # an eighth of a turn
    np.testing.assert_allclose(slab.values[:, 2, 0, 0], 1800 + np.arange(12.5, 70, 5), rtol=1e-3)
    assert slab.values[:, 13:].max() < 1
    assert slab.values[..., 0, 0].mean() == pytest.approx(1840 / 2, rel=0.01)


def boxes(world, tables):
    slabs = [carried(world, table, rough, 3)[1] for table in tables]
    return [(slab.layout.decomposition.box.slices, slab.values) for slab in slabs]


def test_the_same_bits_on_any_ranks(world, tmp_path):
    table = storms(tmp_path, resolution=6, diffusivity=1e6)
    tables = [table, table | {"region": REGION}, table | {"region": [0, 12, 0, 24]}]  # idle ranks
    whole = boxes(world, tables)
    for share in on_ranks(3, boxes, tables):
        for (part, values), (_, expected) in zip(share, whole, strict=True):
            np.testing.assert_array_equal(values, expected[part])


def test_a_climatology_serves_any_year(world, tmp_path):
    table = storms(tmp_path)
    later = table | {"climatology": True, "start": "2370-01-01"}  # whole mean years after 1970
    found = [carried(world, each, bell, 4)[1].values for each in (table, later)]
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(
    ("wind", "words"),
    [
        ({"units": "K"}, "cannot be converted to m s-1"),
        ({"units": ""}, "declares no units"),
        ({"values": 9999.0}, "reaches 9999 m/s"),
        ({"values": np.nan}, "has no value at latitude"),
        ({"lat": np.arange(0, 50.0)}, "has no value at latitude -90"),
        ({"days": [0, 5]}, "does not have the times"),
    ],
)
def test_bad_winds_are_refused(tmp_path, wind, words):
    table = storms(tmp_path)
    write_map(tmp_path / "v.nc", "v", **{"values": 0.0, "units": "m/s", "days": [0, 4], **wind})
    with pytest.raises(InputError, match=words):
        choose_model(configured({"model": table})).require(0, 16)


def test_regridding_conserves_across_the_seam():
    source = Cells(np.linspace(-90, 90, 8), np.linspace(-2.5, 357.5, 12))
    target = Cells(np.linspace(-90, 90, 14), np.linspace(-180, 180, 6))
    field = np.random.default_rng(0).random((7, 11))
    assert target.integrals(source, field).sum() == pytest.approx((field * source.areas).sum())
    np.testing.assert_allclose(target.integrals(source, np.ones((7, 11))), target.areas)
    area = target.integrals(box_cell(0, 30, 170, -100), np.ones((1, 1))).sum()
    assert area == pytest.approx(RADIUS**2 * np.pi / 4)
