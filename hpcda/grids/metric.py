"""Distance: great circles on the sphere, straight lines on a plane that may be periodic."""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Floats

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Metric:
    """Measures distances between positions, in km on the sphere and in grid units on a plane.

    A position is a point in three dimensions. The straight line between two of them, the chord,
    grows with their true distance, so one search for neighbours serves both geometries.
    """

    spherical: bool = False
    #: The period along y and x on a plane; 0 where there is none.
    periods: tuple[float, float] = (0.0, 0.0)

    def embed(self, y: Floats, x: Floats) -> Floats:
        """Turn coordinates (n,) into positions (n, 3). On the sphere, y and x are in degrees."""
        if not self.spherical:
            return np.stack([y, x, np.zeros_like(x)], axis=-1).astype(np.float64)
        lat, lon = np.radians(y, dtype=np.float64), np.radians(x, dtype=np.float64)
        ring = np.where(np.abs(y) == 90, 0.0, np.cos(lat))  # a pole is one point, exactly
        unit = np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)
        return EARTH_RADIUS_KM * unit

    def separation(self, a: Floats, b: Floats) -> Floats:
        """Return |a − b| along each of the three axes, the shorter way round a periodic one."""
        gap = np.abs(a - b)
        for axis, period in enumerate(self.periods):
            if period:
                gap[..., axis] = np.abs(gap[..., axis] - period * np.rint(gap[..., axis] / period))
        return gap

    def distance(self, a: Floats, b: Floats) -> Floats:
        """The distance between positions (..., 3), broadcast against each other."""
        chord = np.sqrt(np.square(self.separation(a, b)).sum(axis=-1))
        if not self.spherical:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1.0))

    def chord(self, distance: float) -> float:
        """Convert a distance to the length of its chord, or infinity if it covers the sphere."""
        if not self.spherical:
            return distance
        half_angle = distance / (2 * EARTH_RADIUS_KM)
        return np.inf if half_angle >= np.pi / 2 else 2 * EARTH_RADIUS_KM * np.sin(half_angle)
