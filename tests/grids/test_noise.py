import numpy as np
import pytest

from hpcda.grids.noise import noise
from hpcda.grids.rectilinear import Axis, RectilinearGrid, periodic_cells
from hpcda.grids.slab import Layout
from hpcda.parallel.decomposition import Decomposition, Tiling
from hpcda.parallel.random import Random

SPHERE = RectilinearGrid(Axis(np.linspace(-90, 90, 7)), Axis(np.arange(12) * 30.0, 360.0), True)


@pytest.mark.parametrize(
    ("grid", "scale"),
    [(periodic_cells(1, 60), 3.0), (periodic_cells(9, 11), 1.0), (SPHERE, 4000.0)],
)
def test_correlation_is_gaussian(world, grid, scale):
    layout = Layout(grid, Decomposition(world, Tiling(grid.shape, (4, 4))))
    fields = noise(layout, Random(1, "test"), 0, 8000, scale)
    gaps = grid.metric.separation(layout.positions[:, None], layout.positions[None])
    expected = np.exp(-np.square(gaps).sum(axis=-1) / (2 * scale**2))
    np.testing.assert_allclose(np.cov(fields), expected, atol=5 * np.sqrt(2 / 8000))
