"""Read one horizontal slice of a stored field at a time, thinned to what a figure can show."""

import copy
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import in_radians, named_role, role
from hpcda.io.geometry.recognition import find_axes
from hpcda.io.stores.header import Header
from hpcda.io.stores.netcdf import NetcdfStore
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.report.drawing import label
from hpcda.report.folder import numbers

#: The most points of one slice that are read.
POINTS = 150_000
#: The dimensions of hpcda's own files that are never horizontal.
_OWN = ("member", "row", "window", "category")


@dataclass(frozen=True)
class Axis:
    name: str
    units: str
    values: Floats  #: broadcasts against a slice

    @property
    def label(self) -> str:
        return label(self.name, self.units)


class Slices:
    """The layout that ``variable`` shares with its companions. Axes are found as in the input."""

    def __init__(self, dataset: Any, variable: Any, settings: dict[str, Any]) -> None:
        self.dataset = dataset
        path = Path(dataset.filepath())
        ensemble = EnsembleSettings(files=(path,), variables=(variable.name,))
        roles = ("longitude", "latitude", "x", "y", "vertical")
        named: dict[str, Any] = {role: tuple(settings.get(f"grid.{role}", ())) for role in roles}
        own = path.name in ("final.nc", "fluxes.nc", "diagnostics.nc")
        free = [d for d in variable.dimensions if not (own and d.rpartition("_")[2] in _OWN)]
        store = NetcdfStore(path, dataset)
        stored = store.variables[variable.name]
        try:
            axes = find_axes(Header(store, ensemble, GridSettings(**named)), stored, free)
        except InputError:  # a named coordinate has no copy in this file
            axes = find_axes(Header(store, ensemble, GridSettings()), stored, free)
        self.spherical = axes.spherical
        lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
        spanned = dict.fromkeys(
            [*filter(None, [axes.faces]), *axes.y.dimensions, *axes.x.dimensions]
        )
        #: The horizontal dimensions (faces, y, x), and the lengths of the others; none of length 1.
        self.across = [name for name in spanned if lengths[name] > 1]
        self.others = {name: n for name, n in lengths.items() if n > 1 and name not in self.across}
        self.shape = tuple(lengths[name] for name in self.across)
        self.step = self.step_for(POINTS)
        self.y, self.x = (self._axis(each.name, each.dimensions) for each in (axes.y, axes.x))

    def within(self, dataset: Any) -> "Slices":
        """The same layout in another file of the same run."""
        other = copy.copy(self)
        other.dataset = dataset
        return other

    def step_for(self, points: int) -> int:
        """The stride along each horizontal dimension that leaves about so many points at most."""
        step = 1
        faces, lengths = math.prod(self.shape[:-2]), self.shape[-2:]
        while faces * math.prod(-(-length // step) for length in lengths) > points:
            step += 1
        return step

    def read(self, name: str, at: dict[str, int] | None = None, step: int | None = None) -> Floats:
        """A slice, along ``across``. Dimensions that ``at`` does not place are at their first."""
        variable, every = self.dataset[name], slice(None, None, step or self.step)
        cuts = {d: every if d in self.across[-2:] else slice(None) for d in self.across}
        key = [cuts.get(d, (at or {}).get(d, 0)) for d in variable.dimensions]
        kept = [d for d in variable.dimensions if d in self.across]
        values = numbers(variable[tuple(key) or ...])
        values = values.transpose([kept.index(d) for d in self.across if d in kept])
        return values[tuple(slice(None) if d in kept else None for d in self.across)]

    def along(self, dimension: str) -> Axis:
        """The coordinate of one of the other dimensions, or failing that its index."""
        variables = self.dataset.variables
        found = [v for v in variables.values() if v.dimensions == (dimension,) and v.dtype != str]
        found = [v for v in found if v.name == dimension or text(v, "units") or text(v, "positive")]
        if not found or not self.across:
            found = [v for v in found if v.name == dimension]
        if not found:
            return Axis(dimension, "index", np.arange(float(self.others[dimension])))
        variable = min(found, key=lambda each: each.name != dimension)
        return Axis(variable.name, text(variable, "units"), numbers(variable[:]))

    def is_time(self, dimension: str) -> bool:
        variable = self.dataset.variables.get(dimension)
        return (named_role(dimension) if variable is None else role(variable)) == "time"

    def points_down(self, dimension: str) -> bool:
        variable = self.dataset.variables.get(dimension)
        if variable is None:
            return False
        pressure = text(variable, "units").lower() in ("pa", "hpa", "mb", "mbar", "millibar")
        return pressure or text(variable, "positive").lower() == "down"

    @property
    def thinning(self) -> str:
        """A sentence for the caption, if points are left out."""
        return f" One point in {self.step} along each axis is drawn." * (self.step > 1)

    def _axis(self, name: str | None, dimensions: tuple[str, ...]) -> Axis:
        if name in self.dataset.variables:
            units, values = text(self.dataset[name], "units"), self.read(str(name))
            if self.spherical and in_radians(self.dataset[name]):
                values = np.degrees(values)
            title = text(self.dataset[name], "long_name") if units == "1" else ""
            return Axis(title or str(name), "degrees" if self.spherical else units, values)
        shape = [-1 if each in dimensions else 1 for each in self.across]
        length = self.shape[shape.index(-1)] if -1 in shape else 1
        return Axis(str(name), "index", np.arange(0.0, length, self.step).reshape(shape))
