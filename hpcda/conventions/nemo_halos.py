"""The points that a global NEMO grid stores twice: at its seam, and across its north fold."""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class Halos:
    """How one grid repeats itself."""

    #: The columns at each side that copy those at the other: 1, or 0 from NEMO 4.2.
    width: int
    #: The sums of the rows, and of the columns, of two centres that the fold joins; or None.
    fold: tuple[int, int] | None

    @classmethod
    def of(cls, latitude: Floats, longitude: Floats) -> "Halos | None":
        """The repeats that the positions of the cells' centres show; None if there are none."""
        places = (latitude + 1j * (longitude % 360)).reshape(-1, *latitude.shape[-2:])[0]
        ny, nx = places.shape
        if min(ny, nx) < 4:
            return None
        width = int(_coincide(places[:, 0], places[:, -2]))
        # The fold pivots on a centre or on a corner. Without halos only the first repeats centres.
        folds = [(2 * ny - 4, nx), (2 * ny - 3, nx - 1)] if width else [(2 * ny - 2, nx)]
        for rows, columns in folds:
            mirrored = places[rows - (ny - 1), _wrapped(columns - np.arange(nx), nx, width)]
            if _coincide(places[-1], mirrored):
                return cls(width, (rows, columns))
        return cls(width, None) if width else None

    def filled(self, values: Floats, shift: tuple[float, float]) -> Floats:
        """A field (..., y, x) in which each copy has the value of its original.

        ``shift`` is that of its points from the centres. A field with one is a velocity, which
        changes sign across the fold.
        """
        ny, nx = values.shape[-2:]
        inner, result = _wrapped(np.arange(nx), nx, self.width), values.copy()
        if self.fold:
            rows, columns = (n - round(2 * s) for n, s in zip(self.fold, shift, strict=True))
            mirror = _wrapped(columns - inner, nx, self.width)
            for row in range((rows + 1) // 2, ny):
                copies = (2 * row > rows) | (mirror < inner)
                originals = values[..., rows - row, mirror[copies]]
                result[..., row, copies] = -originals if any(shift) else originals
        return result[..., inner]


def _wrapped(columns: Ints, count: int, width: int) -> Ints:
    """The columns within the halos that stand for some others."""
    return (columns - width) % (count - 2 * width) + width


def _coincide(line: Array, other: Array) -> bool:
    """Whether two lines of points are one. Land that was dropped has a single position."""
    distinct = (line != np.roll(line, 1)) & np.isfinite(line)
    same = distinct & (np.abs(line - other) < 1e-4)
    return bool(same.sum() > max(2, distinct.sum() / 2))
