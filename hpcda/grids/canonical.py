"""Build a grid from a file's coordinates, in an order that does not depend on the file's."""

from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.curvilinear import CurvilinearGrid
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import Axis
from hpcda.grids.unstructured import UnstructuredGrid, curve_order


class Ordered(NamedTuple):
    """A grid, with the index in the file of each of its rows (``y``) and columns (``x``)."""

    grid: Grid
    y: Ints
    x: Ints


def plain_axis(values: Floats, tolerance: float, periodic: bool = False) -> tuple[Axis, Ints]:
    """Sort coordinates into an axis, and return it with the indices that sort them.

    On a periodic axis, the gap from the last point to the first is the mean of the two end
    spacings.
    """
    order = np.argsort(values, kind="stable")
    points, period = values[order], 0.0
    if periodic and len(points) > 1:
        period = points[-1] - points[0] + (points[1] - points[0] + points[-1] - points[-2]) / 2
    return Axis(points, float(period), tolerance), order


def longitude_axis(values: Floats, tolerance: float, periodic: bool = False) -> tuple[Axis, Ints]:
    """Sort longitudes into an axis, and return it with the indices that sort them.

    A global axis starts at its lowest longitude. A regional one starts east of its widest gap, so
    that it may cross any meridian.
    """
    order = np.argsort(values, kind="stable")
    points = values[order]
    gaps = np.diff(points, append=points[0] + 360)
    if periodic or gaps[-1] < 0 or (len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]):
        return Axis(points, 360.0, tolerance), order
    start = (int(np.argmax(gaps)) + 1) % len(points)
    points = np.concatenate([points[start:], points[:start] + 360])
    return Axis(points, 0.0, tolerance), np.roll(order, -start)


def drift(values: Floats, axis: int, degrees: bool = False) -> float:
    """Return the median step of two-dimensional coordinates along an axis, with its sign."""
    steps = np.diff(values, axis=axis)
    steps = steps[np.isfinite(steps)]
    if degrees:
        steps = (steps + 180) % 360 - 180
    return float(np.median(steps)) if steps.size else 0.0


def without_dropped_land(y: Floats, x: Floats, spherical: bool) -> tuple[Floats, Floats]:
    """Return coordinates (ny, nx) with NaN where whole patches of points share one position.

    NEMO does not compute the subdomains that are all land, and leaves a constant there.
    """
    down, across = (
        (y[1:] == y[:-1]) & (x[1:] == x[:-1]),
        (y[:, 1:] == y[:, :-1]) & (x[:, 1:] == x[:, :-1]),
    )
    patches = down[:, 1:] & down[:, :-1] & across[1:]
    if spherical:
        patches &= np.abs(y[1:, 1:]) != 90
    if not patches.any():
        return y, x
    # A true point may have the same position, but its neighbours do not.
    repeated = [
        np.pad(down, ((n, 1 - n), (0, 0))) | np.pad(across, ((0, 0), (n, 1 - n))) for n in (0, 1)
    ]
    places = y + 1j * x
    dropped = np.isin(places, np.unique(places[1:, 1:][patches])) & (repeated[0] | repeated[1])
    return np.where(dropped, np.nan, y), np.where(dropped, np.nan, x)


def curvilinear(
    y: Floats, x: Floats, spherical: bool, tolerance: float, flips: tuple[bool, bool]
) -> Ordered:
    """Build a grid from coordinates (ny, nx), reversing the axes that ``flips`` marks."""
    rows, columns = (np.arange(n)[:: -1 if f else 1] for n, f in zip(y.shape, flips, strict=True))
    key = np.ix_(rows, columns)
    return Ordered(CurvilinearGrid(y[key], x[key], spherical, tolerance), rows, columns)


def unstructured(y: Floats, x: Floats, spherical: bool, tolerance: float) -> Ordered:
    """Build a grid from a list of points, ordered so that each subdomain is compact."""
    order = curve_order(y, x)
    grid = UnstructuredGrid(y[None, order], x[None, order], spherical, tolerance)
    return Ordered(grid, np.zeros(1, np.int64), order)


def beside_cells(y: Floats, x: Floats, cells: UnstructuredGrid, tolerance: float) -> Ordered:
    """Build a grid from a mesh's edges or vertices, in the order of the ``cells`` nearest them."""
    known = np.isfinite(y) & np.isfinite(x)
    nearest = np.zeros(len(y), np.int64)
    nearest[known] = cells.nearest(y[known], x[known])
    order = np.lexsort((x, y, nearest))
    grid = UnstructuredGrid(y[None, order], x[None, order], cells.metric.spherical, tolerance)
    grid.starts = narrow(np.searchsorted(nearest[order], np.arange(cells.shape[1] + 1)))
    return Ordered(grid, np.zeros(1, np.int64), order)


def narrow(indices: Ints) -> Ints:
    """Return indices in four bytes each, since every rank keeps those of a whole mesh."""
    return indices.astype(np.int32) if indices.max() < 2**31 else indices
