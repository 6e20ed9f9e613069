"""Turn winds from netCDF files into non-divergent flows through the faces of cells."""

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.cells import RADIUS, Cells
from hpcda.grids.rectilinear import Axis
from hpcda.io.clock import show_span
from hpcda.io.maps import Map

YEAR = 365.2425 * 86400


class Timeline:
    """Linear interpolation in time between a field's records. With ``yearly`` they repeat."""

    def __init__(self, field: Map, yearly: bool) -> None:
        self.field, self._axis = field, Axis(np.zeros(1))
        self._bounded = field.times is not None and not yearly
        if field.times is None:
            return
        if not yearly:
            self._axis = Axis(field.times, tolerance=1e-3)
        elif field.times[-1] - field.times[0] >= 365 * 86400:
            raise field.error("spans a year or more, so it is no climatology. Unset climatology.")
        else:
            new_year = field.times[:1].astype("datetime64[s]").astype("datetime64[Y]")
            self._axis = Axis(field.times - new_year.astype("datetime64[s]").astype(float), YEAR)

    def shares(self, time: float) -> dict[int, float]:
        """Return the records on either side of a time, each with its interpolation weight."""
        self.require(time, time)
        _, (low,), (high,), (weight,) = self._axis.bracket(np.array([time]))
        return {int(n): float(w) for n, w in ((low, 1 - weight), (high, weight)) if w}

    def require(self, start: float, end: float) -> None:
        """Raise an error unless the records cover the time from ``start`` to ``end``."""
        first, last = self._axis.points[[0, -1]]
        if self._bounded and not first <= start <= end <= last:
            raise self.field.error(
                f"covers {show_span(first, last)}, but the run needs {show_span(start, end)}. "
                "Change the dates, or set model.climatology to repeat it each year."
            )

    def records(self, start: float, end: float, step: float) -> list[int]:
        """List the records that the model steps from ``start`` to ``end`` will use."""
        self.require(start, end)
        _, low, high, weight = self._axis.bracket(np.arange(start + step / 2, end, step))
        return np.union1d(low[weight < 1], high[weight > 0]).tolist()


def stream_function(cells: Cells, u: Floats, v: Floats) -> Floats:
    """ψ (ny + 1, nx + 1) at the corners, in m² s⁻¹, whose wind is nearest to the given one.

    ``u`` (ny, nx + 1) and ``v`` (ny + 1, nx) are the winds across the faces of evenly spaced
    cells. Least squares in kinetic energy give a Poisson equation, which a Fourier or cosine
    transform along the parallels makes tridiagonal.
    """
    from scipy import fft
    from scipy.linalg import solveh_banded

    dy, across, along = lengths(cells)
    nx, poles = v.shape[1], np.abs(cells.latitudes) == 90
    count = nx if cells.periodic else nx + 1
    circulation = u[:, :count] * across[:, None]
    sides = np.concatenate([v[:, -1:], v], axis=1) if cells.periodic else np.pad(v, ((0,), (1,)))
    curl = np.diff(np.pad(circulation, ((1,), (0,))), axis=0) - dy * np.diff(sides, axis=1)
    modes = fft.rfft(curl) if cells.periodic else fft.dct(curl)
    angles = np.pi * np.arange(modes.shape[1]) / (count if cells.periodic else 2 * count)
    # A pole's faces have no length, and their huge weight makes ψ one value there.
    zonal = np.outer(4 * np.sin(angles) ** 2, dy / np.maximum(along, 1e-12 * dy))
    meridional = np.pad(across / dy, 1)
    diagonal = zonal + meridional[:-1] + meridional[1:]
    diagonal[0, 0] += 1  # ψ is free by a constant
    bands = np.stack([np.tile(-meridional[:-1], len(angles)), diagonal.ravel()])
    modes = solveh_banded(bands, modes.T.ravel()).reshape(diagonal.shape).T
    psi = fft.irfft(modes, count) if cells.periodic else fft.idct(modes)
    psi[poles] = psi[poles, :1]
    return np.concatenate([psi, psi[:, :1]], axis=1) if cells.periodic else psi


def flows(psi: Floats) -> tuple[Floats, Floats]:
    """Return the flows in m² s⁻¹ through the faces: east (ny, nx + 1) and north (ny + 1, nx)."""
    return -np.diff(psi, axis=0), np.diff(psi, axis=1)


def lengths(cells: Cells) -> tuple[float, Floats, Floats]:
    """Return a cell's height, each row's width (ny,) and each parallel's face (ny + 1,), in m."""
    dy, dx = (RADIUS * np.radians(np.diff(e[:2]))[0] for e in (cells.latitudes, cells.longitudes))
    faces = np.where(np.abs(cells.latitudes) == 90, 0.0, np.cos(np.radians(cells.latitudes)))
    return float(dy), dx * np.cos(np.radians(cells.grid.y.points)), dx * faces
