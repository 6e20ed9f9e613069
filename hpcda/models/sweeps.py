"""Advection and diffusion on one rank's part of a latitude-longitude grid."""

import math

import numpy as np

from hpcda._kernels import remap, rows
from hpcda.arrays import Floats, Ints
from hpcda.grids.cells import Cells
from hpcda.models.winds import lengths
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.gather import Gather

#: The largest fraction of a cell's air that may enter or leave it along y in one sweep.
_COURANT_LIMIT = 0.9


class Advector:
    """Finite-volume advection, by a sweep along x and then a sweep along y. Collective.

    The air mass that the first sweep leaves in each cell is passed to the second. Along x, the air
    that crosses a face may come from many cells upstream, so the narrow cells near a pole do not
    shorten the step. For that, each row's halo covers the distance of a cell at the equator.
    """

    def __init__(self, cells: Cells, decomposition: Decomposition) -> None:
        self._area, self._box = cells.areas[:, :1], decomposition.box
        (ny, nx), box = decomposition.shape, decomposition.box
        narrowing = np.cos(np.radians(cells.grid.y.points))[:, None]
        self._reach = np.minimum(np.ceil(1.5 / narrowing), nx).astype(np.int64)
        reach = self._reach[box.y0 : box.y1] + 1
        pad = int(reach.max(initial=0))
        y, x = np.arange(box.y0, box.y1)[:, None], np.arange(box.x0 - pad, box.x1 + pad)
        needed = (x >= box.x0 - reach) & (x < box.x1 + reach)
        needed &= cells.periodic | (x >= 0) & (x < nx)
        self._east = Gather(decomposition, np.where(needed, y * nx + x % nx, -1))
        self._even = np.ones(needed.shape)
        self._rows = np.clip(np.arange(box.y0 - 2, box.y1 + 2), 0, ny - 1)
        self._north = Gather(decomposition, self._meridians(cells))

    def _meridians(self, cells: Cells) -> Ints:
        """Return the columns along each of this rank's meridians, with two halo cells at each end.

        At a pole the halo continues down the opposite meridian. Past any other edge it is -1.
        """
        box, (ny, nx) = self._box, cells.grid.shape
        y, x = np.arange(box.y0 - 2, box.y1 + 2), np.arange(box.x0, box.x1)[:, None]
        beyond = (y < 0) | (y >= ny)
        over_pole = beyond & (np.abs(cells.latitudes[np.where(y < 0, 0, -1)]) == 90)
        columns = self._rows * nx + (x + over_pole * cells.periodic * (nx // 2)) % nx
        return np.where(beyond & ~over_pole, -1, columns)

    def rate(self, east: Floats, north: Floats) -> float:
        """Return how many sweeps a second keep the flows of the whole grid stable."""
        up, down = np.maximum(north, 0), np.maximum(-north, 0)
        traffic = np.maximum(up[:-1] + down[1:], down[:-1] + up[1:])
        fastest = max((traffic / self._area).max(), (abs(east) / self._area / self._reach).max())
        return float(fastest / _COURANT_LIMIT)

    def cut(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        """Cut out the flows through the faces of this rank's cells."""
        box = self._box
        return east[self._rows, box.x0 : box.x1 + 1], north[box.y0 : box.y1 + 1, box.x0 : box.x1]

    def advect(
        self, values: Floats, east: Floats, north: Floats, inflow: tuple[Floats, ...], times: int
    ) -> Floats:
        """Advect ``values`` (columns, members) by ``times`` pairs of sweeps.

        ``east`` and ``north`` are the areas of air that cross each face in one sweep, shaped as
        :meth:`cut` returns them. ``inflow`` holds the mole fractions outside the grid, at the ends
        of this rank's parallels and at the ends of its meridians.
        """
        area = self._area[self._rows]
        air = area - np.diff(east, axis=1)
        # A row past the grid's edge repeats the last one, and must not run short of air.
        outside = self._rows != np.arange(self._box.y0 - 2, self._box.y1 + 2)
        air[outside] = area[outside]
        upstream = np.where(north > 0, air[1:-2], air[2:-1])
        plans = (
            (self._east, self._even, (east / area)[2:-2], inflow[0], 1),
            (self._north, air.T.copy(), (north / upstream).T.copy(), inflow[1], 0),
        )
        for gather, mass, shift, beyond, axis in plans * times:
            ghosts = gather.ghosts(values)
            values = remap.sweep(values, ghosts, gather.index, mass, shift, beyond, axis)
        return values


class Diffuser:
    """Explicit diffusion by ``spread`` = κ Δt (m²), with no flux through the edges. Collective."""

    def __init__(self, cells: Cells, decomposition: Decomposition, spread: float) -> None:
        (dy, across, along), area = lengths(cells), cells.areas[:, 0]
        ny, nx = decomposition.shape
        faces = np.pad(spread * along[1:-1] / dy, 1)
        south, north, zonal = faces[:-1] / area, faces[1:] / area, spread * dy / across / area
        self._times = math.ceil(max(2 * (south + north).max(), 16 * zonal.min()))
        # Where the cells narrow toward a pole, the limit of stability caps zonal mixing.
        zonal = np.minimum(zonal / self._times, 0.24)
        y, x = np.divmod(decomposition.columns, nx)
        sides = [(x + k) % nx if cells.periodic else np.clip(x + k, 0, nx - 1) for k in (-1, 1)]
        entries = [np.clip(y + k, 0, ny - 1) * nx + x for k in (0, -1, 1)]
        self._gather = Gather(decomposition, np.stack(entries + [y * nx + i for i in sides], 1))
        shares = [south / self._times, north / self._times, zonal, zonal]
        self._weights = np.stack([1 - sum(shares), *shares], axis=1)[y]

    def __call__(self, values: Floats) -> Floats:
        gather = self._gather
        for _ in range(self._times):
            values = rows.combine(values, gather.ghosts(values), gather.index, self._weights)
        return values
