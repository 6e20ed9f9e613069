"""The directions of a grid's axes, which turn winds and currents to east and north.

An angle is in radians, anticlockwise from east. The axes are the model's: x is the direction of
the stored x component, whatever order hpcda keeps the columns in.
"""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.grids.protocol import Grid


def east_and_north(y: Floats, x: Floats) -> Floats:
    """Return unit vectors (2, ..., 3) that point east and north at places given in degrees."""
    lat, lon = np.radians(y), np.radians(x)
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    return np.stack([east, north])


def axis_angles(grid: Grid, columns: Ints) -> tuple[Floats, Floats]:
    """Return the angles of the x and y axes at columns, given by global index in any shape.

    They are 0 and π/2 on a longitude-latitude grid, a mesh or a plane. On the faces of a cube the
    two axes are not at right angles.
    """
    if not grid.metric.spherical or not hasattr(grid, "axis_vectors"):
        return np.zeros(columns.shape), np.full(columns.shape, np.pi / 2)
    frame = east_and_north(*grid.coordinates(columns))
    return _angles(grid.axis_vectors(columns), frame)


def angles_at(
    grid: Grid, columns: Ints, y: Floats, x: Floats, geographic: bool = False
) -> tuple[Floats, Floats]:
    """Return the angles of the axes of ``columns`` (p, k), as seen from p points near them.

    Each column's axes are carried along the great circle to its point, and measured from the east
    there. Components that are turned by these angles can be interpolated across a pole, a fold or
    a cube's edge. ``geographic`` is for components that are stored as eastward and northward.
    """
    if not grid.metric.spherical:
        return axis_angles(grid, columns)
    places = grid.coordinates(columns)
    if geographic or not hasattr(grid, "axis_vectors"):
        vectors = east_and_north(*places)
    else:
        vectors = grid.axis_vectors(columns)
    start, end = unit(grid.metric.embed(*places)), unit(grid.metric.embed(y, x))[:, None]
    with np.errstate(all="ignore"):  # a column with no weight may lie on the far side
        vectors = vectors - dot(vectors, end) / (1 + dot(start, end)) * (start + end)
    return _angles(np.nan_to_num(vectors), east_and_north(y, x)[:, :, None])


def crosses(angles: Floats, weights: Floats, limit: Floats | float = np.pi / 4) -> Bools:
    """Tell which interpolations (p, k) join columns whose axes differ by more than a ``limit``.

    By 45 degrees, that happens across a pole or a fold, and across some edges of a cube.
    """
    main = np.take_along_axis(angles, np.abs(weights).argmax(axis=1)[:, None], axis=1)
    return np.asarray(((np.cos(angles - main) < np.cos(limit)) & (weights != 0)).any(axis=1))


def dot(first: Floats, second: Floats) -> Floats:
    """The scalar product of vectors (..., 3), as (..., 1)."""
    return (first * second).sum(axis=-1, keepdims=True)


def unit(vectors: Floats) -> Floats:
    """Vectors (..., 3) scaled to length one; NaN where they have no length."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / np.sqrt(dot(vectors, vectors))


def _angles(vectors: Floats, frame: Floats) -> tuple[Floats, Floats]:
    angles = np.arctan2(dot(vectors, frame[1]), dot(vectors, frame[0]))[..., 0]
    return angles[0], angles[1]
