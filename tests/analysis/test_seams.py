import numpy as np
import pytest

from hpcda.analysis import seams
from hpcda.errors import InputError
from hpcda.grids.rectilinear import Axis, RectilinearGrid, periodic_cells
from hpcda.grids.slab import Layout
from hpcda.parallel.decomposition import Decomposition, Tiling
from tests.support.cases import cycled, example


def shares(world, grid, size, width):
    """Each subdomain's share in each column: (ny, nx, subdomains)."""
    tiling = Tiling(grid.shape, (size, size))
    sources, each = seams._shares(Layout(grid, Decomposition(world, tiling)), width)
    dense = np.zeros((len(sources), tiling.count))
    np.add.at(dense, (np.arange(len(sources))[:, None], sources), each)
    return dense.reshape(*grid.shape, -1)


def test_a_share_falls_linearly_across_the_border(world):
    ring = shares(world, periodic_cells(1, 12), 4, 2)[0, :, 0]
    assert (8 * ring).tolist() == [5, 7, 7, 5, 3, 1, 0, 0, 0, 0, 1, 3]
    line = RectilinearGrid(Axis(np.zeros(1)), Axis(np.arange(12.0)))
    assert (8 * shares(world, line, 4, 2)[0, :, 0]).tolist() == [8, 8, 7, 5, 3, 1, *[0] * 6]


def test_shares_sum_to_one_and_cross_the_date_line_but_not_the_poles(world):
    lat, lon = Axis(np.linspace(-80, 80, 19)), Axis(np.arange(20) * 18.0, 360.0)
    found = shares(world, RectilinearGrid(lat, lon, spherical=True), 8, 3)
    np.testing.assert_allclose(found.sum(axis=-1), 1)
    assert found[0, 0, 2] > 0 and not found[0, :, 3:].any() and found.min() == 0


def test_blending_removes_the_seams_at_no_cost_in_error(world):
    small = {"analysis.method": "mixture", "model.shape": [32, 48], "model.length": [0.25, 0.375]}
    small |= {"twin.steps": 32, "twin.discard": 8, "ensemble.size": 20}
    small |= {"analysis.weight_blend": 0.6}
    ratios, errors = [], []
    for width in (0, 4):
        changes = {**small, "inflation.multiplicative": 1.02, "analysis.seam_width": width}
        cycling = cycled(world, example("tracer", changes))
        values = cycling.experiment.slabs[0].values
        values = values - values.mean(axis=-1, keepdims=True)
        across, inside = 0, 0
        for axis in (0, 1):
            steps = np.square(values - np.roll(values, 1, axis)).swapaxes(0, axis)
            border = np.arange(len(steps)) % 16 == 0
            across, inside = across + steps[border].mean(), inside + steps[~border].mean()
        ratios.append(np.sqrt(across / inside))
        errors.append(cycling.scores.summary()["rmse_analysis"])
    assert ratios[0] > 1.5 and ratios[1] < 1.2
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.parametrize(("size", "message"), [(5, "at most half"), (40, "only one subdomain")])
def test_a_width_that_cannot_work_is_refused(world, size, message):
    with pytest.raises(InputError, match=message):
        cycled(
            world, example("lorenz96-mixture", {"analysis.seam_width": 3, "subdomains.size": size})
        )
