"""The grid of an ensemble in memory, and the part of it that a rank holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcda.api.arguments import digest, reals
from hpcda.arrays import Floats, Ints
from hpcda.errors import InputError
from hpcda.grids import canonical
from hpcda.grids.rectilinear import RectilinearGrid


class Grid:
    """The horizontal grid of an ensemble that is given as an array.

    Every rank describes the whole grid. It keeps its own copies of the coordinates.

    Parameters
    ----------
    x : array_like, (nx,), (ny, nx) or (n,)
        The coordinate of a line, or the second axis of a rectangle. An axis may descend or be
        uneven. If ``x`` and ``y`` are both (ny, nx), the grid is curvilinear.
    y : array_like, (ny,), (ny, nx) or (n,), optional
        The first axis of a rectangle. Leave it out for a line.
    spherical : bool
        Whether ``y`` and ``x`` are latitude and longitude in degrees. Distances are then in km,
        and a full circle of longitude closes by itself.
    periodic : str or sequence of str
        The other axes that close on themselves: "x", "y" or both.
    scattered : bool
        Whether ``y`` and ``x`` list n separate points.
    levels : array_like, (rows,), optional
        The vertical coordinate of each row of the ensemble, for vertical localization.

    Attributes
    ----------
    shape : tuple of int
        The leading axes of the whole ensemble: (ny, nx), or (n,) for a line or a list of points.
    """

    def __init__(
        self,
        *,
        x: ArrayLike,
        y: ArrayLike | None = None,
        spherical: bool = False,
        periodic: str | Sequence[str] = (),
        scattered: bool = False,
        levels: ArrayLike | None = None,
    ) -> None:
        across = _coordinate("x", x)
        down = np.zeros(1) if y is None else _coordinate("y", y)
        closed = [periodic] if isinstance(periodic, str) else periodic
        axes = {"x"} if y is None else {"x", "y"}
        if not isinstance(closed, list | tuple) or not axes.issuperset(closed):
            raise InputError(f"Grid: periodic names axes among {sorted(axes)}, not {periodic!r}.")
        if y is None and (spherical or scattered or across.ndim > 1):
            raise InputError("Grid: y is missing. Only a plain line can do without it.")
        if spherical and (np.abs(down).max() > 90 or "y" in closed):
            raise InputError("Grid: y is latitude, which lies within ±90 and is not periodic.")
        tolerance = 1e-12 * max(np.abs(across).max(), np.abs(down).max())
        if scattered or across.ndim > 1 or down.ndim > 1:
            self._ordered = _irregular(down, across, spherical, scattered, tolerance)
            if closed:
                raise InputError("Grid: periodic needs y and x to be plain axes. Remove it.")
            self._shape = across.shape
        else:
            self._ordered = _rectangle(down, across, spherical, closed, tolerance)
            self._shape = across.shape if y is None else (len(down), len(across))
        self._needs_y = y is not None and len(down) > 1
        self._levels = None if levels is None else reals("Grid: levels", levels).copy()
        if self._levels is not None and (self._levels.ndim != 1 or np.isinf(self._levels).any()):
            raise InputError("Grid: levels must be one number for each row, or NaN for none.")
        self._digest = digest(down, across, spherical, sorted(closed), scattered, self._levels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the whole ensemble: (ny, nx), or (n,) for a line or a list."""
        return self._shape

    def __repr__(self) -> str:
        return f"<hpcda.Grid of shape {self.shape}>"

    def _columns(self, region: Any) -> Ints:
        """Our number for each point of ``whole[region]``, in that array's shape."""
        parts = region if isinstance(region, tuple) else (region,)
        try:
            if len(parts) != len(self.shape):
                raise IndexError(f"it has {len(parts)}")
            picks = [np.arange(n)[part] for n, part in zip(self.shape, parts, strict=True)]
            if any(np.ndim(pick) != 1 for pick in picks):
                raise IndexError("an axis would be lost or gained")
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"region must be a slice or a list of indices for each axis of the grid "
                f"{self.shape} ({error})."
            ) from None
        columns = np.argsort(self._ordered.x)[picks[-1]]
        if len(picks) == 1:
            return columns
        return np.argsort(self._ordered.y)[picks[0], None] * self.shape[1] + columns


def _coordinate(name: str, given: ArrayLike) -> Floats:
    values = reals(f"Grid: {name}", given).copy()
    if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
        raise InputError(f"Grid: {name} must be an array of finite coordinates, in 1-D or 2-D.")
    return values


def _rectangle(
    y: Floats, x: Floats, spherical: bool, closed: Sequence[str], tolerance: float
) -> canonical.Ordered:
    for name, values in (("y", y), ("x", x)):
        if len(np.unique(values)) < len(values):
            raise InputError(
                f"Grid: {name} repeats a value. For a list of points, set scattered=True."
            )
    down, rows = canonical.plain_axis(y, tolerance, "y" in closed)
    make = canonical.longitude_axis if spherical else canonical.plain_axis
    across, columns = make(x, tolerance, "x" in closed)
    return canonical.Ordered(RectilinearGrid(down, across, spherical), rows, columns)


def _irregular(
    y: Floats, x: Floats, spherical: bool, scattered: bool, tolerance: float
) -> canonical.Ordered:
    if y.shape != x.shape or x.ndim != (1 if scattered else 2) or min(x.shape) < 2:
        wanted = "(n,) for scattered points" if scattered else "(ny, nx), or each be an axis"
        raise InputError(f"Grid: y {y.shape} and x {x.shape} must both be {wanted}.")
    if scattered:
        return canonical.unstructured(y, x, spherical, tolerance)
    flips = (canonical.drift(y, 0) < 0, canonical.drift(x, 1, spherical) < 0)
    return canonical.curvilinear(y, x, spherical, tolerance, flips)
