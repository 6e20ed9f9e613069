"""A grid that is regular in a map projection, or about a rotated pole."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.directions import dot, unit
from hpcda.grids.metric import Metric
from hpcda.grids.protocol import Located
from hpcda.grids.rectilinear import RectilinearGrid


class Projection:
    """Converts between degrees on the globe and a grid's own y and x, with pyproj.

    ``attributes`` are those of a CF grid mapping. ``scales`` turn the grid's y and x into the
    projection's units, which are metres, or degrees about a rotated pole.
    """

    def __init__(self, attributes: Mapping[str, Any], scales: tuple[float, float]) -> None:
        self.attributes, self.scales = dict(attributes), scales

    def __reduce__(self) -> tuple[Any, ...]:
        return Projection, (self.attributes, self.scales)  # each rank makes its own transformer

    @cached_property
    def _transformer(self) -> Any:
        from pyproj import CRS, Transformer

        own = CRS.from_cf(self.attributes)
        own = (own.source_crs or own) if own.is_bound else own
        return Transformer.from_crs(own.source_crs or own.geodetic_crs, own, always_xy=True)

    def to_grid(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        """Return the grid's y and x. They are not finite where the projection does not reach."""
        x, y = self._transformer.transform(longitude, latitude)
        return np.asarray(y) / self.scales[0], np.asarray(x) / self.scales[1]

    def to_globe(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Return the latitude and the longitude."""
        own = x * self.scales[1], y * self.scales[0]
        longitude, latitude = self._transformer.transform(*own, direction="INVERSE")
        return np.asarray(latitude), np.asarray(longitude)


class ProjectedGrid:
    """Interpolation is bilinear in the grid's ``own`` axes, and distances are on the sphere."""

    def __init__(self, own: RectilinearGrid, projection: Projection) -> None:
        self.own, self.projection, self.shape, self.metric = (
            own,
            projection,
            own.shape,
            Metric(True),
        )

    def coordinates(self, columns: Ints) -> tuple[Floats, Floats]:
        return self.projection.to_globe(*self.own.coordinates(columns))

    def locate(self, y: Floats, x: Floats) -> Located:
        y, x = self.projection.to_grid(y, x)
        reached = np.isfinite(y) & np.isfinite(x)
        found = self.own.locate(np.where(reached, y, 0.0), np.where(reached, x, 0.0))
        return found._replace(inside=found.inside & reached)

    def axis_vectors(self, columns: Ints) -> Floats:
        """Return unit vectors (2, ..., 3) in the directions in which x and y grow at columns."""
        y, x = self.own.coordinates(columns)
        dy, dx = (np.diff(axis.points).min() / 100 for axis in (self.own.y, self.own.x))

        def at(y: Floats, x: Floats) -> Floats:
            return self.metric.embed(*self.projection.to_globe(y, x))

        steps = np.stack([at(y, x + dx) - at(y, x - dx), at(y + dy, x) - at(y - dy, x)])
        up = unit(at(y, x))
        return unit(steps - dot(steps, up) * up)
