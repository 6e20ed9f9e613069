"""Copy an input's coordinates into a result, mended where they fall short of CF."""

from typing import Any

import numpy as np

from hpcda.io.attributes import text
from hpcda.io.axes import in_radians, role
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.header import Header

#: Attributes that would be stale, or would point at variables that are not copied.
_DROPPED = {"_FillValue", "actual_range", "bounds", "climatology", "coordinates", "formula_terms"}


class Copier:
    """Copies the selected coordinates of one input. A name that another has used gets a suffix."""

    def __init__(self, header: Header, dataset: Any, suffix: str) -> None:
        self.header, self.dataset, self.suffix = header, dataset, suffix
        self.copies: dict[str, tuple[list[str], Any, dict[str, Any]]] = {}
        self.lengths: dict[str, int] = {}

    def plan(self, field: Field) -> tuple[dict[str, str], dict[str, str], str]:
        """Note a field's coordinates; gives its dimensions, attributes and title."""
        header, variable = self.header, self.header.variables[field.name]
        axes = field.horizontal.axes
        needed = [axes.y.name, axes.x.name]
        if field.vertical and not field.vertical.by_column:
            needed.append(field.vertical.name)
        listed = [*variable.dimensions, *text(variable, "coordinates").split(), *needed]
        member = header.settings.member_dimension
        wanted = [
            source
            for source in header.candidates(variable)
            if source.name in listed
            and (source.name in needed or (member not in source.dimensions and source.ndim <= 2))
        ]
        attributes = {key: text(variable, key) for key in ("units", "standard_name")}
        if (mapping := header.store.variables.get(text(variable, "grid_mapping"))) is not None:
            attributes["grid_mapping"] = self._copy(mapping, [])
        kept = self._kept(variable)
        copied = {source.name: self._copy(source, kept) for source in wanted}
        attributes["coordinates"] = " ".join(new for old, new in copied.items() if old not in kept)
        title = text(variable, "long_name") or text(variable, "description") or field.name
        names = {name: self._dimension(name) for name in kept}
        return names, {key: value for key, value in attributes.items() if value}, title

    def flush(self) -> None:
        """Write what was noted. The input is closed by now, so an error is the output's."""
        for name, length in self.lengths.items():
            if name not in self.dataset.dimensions:
                self.dataset.createDimension(name, length)
        for name, (dimensions, values, attributes) in self.copies.items():
            if name not in self.dataset.variables:
                variable = self.dataset.createVariable(name, values.dtype, dimensions)
                variable[...] = values
                variable.setncatts(attributes)

    def _kept(self, variable: Any) -> list[str]:
        settings = self.header.settings
        return [
            name
            for name in variable.dimensions
            if name != settings.member_dimension and not isinstance(settings.selection(name), int)
        ]

    def _dimension(self, name: str) -> str:
        length, other = len(self.header.selected(name)), self.dataset.dimensions.get(name)
        own = self.header.own_coordinate(name)
        clash = other is not None and len(other) != length
        if clash or (own is not None and self._differs(name, self._values(own, [name]))):
            name += self.suffix
        self.lengths[name] = length
        return name

    def _values(self, source: Any, kept: list[str]) -> Any:
        if source.name not in self.header.variables:  # a grid mapping of type char
            return np.int32(0)
        values = self.header.stored(source)
        values = values[(*(slice(None) if name in kept else 0 for name in source.dimensions), ...)]
        return values.astype(values.dtype.newbyteorder("="))

    def _differs(self, name: str, values: Any) -> bool:
        other = self.dataset.variables.get(name)
        return other is not None and not np.array_equal(other[...], values, equal_nan=True)

    def _copy(self, source: Any, kept: list[str]) -> str:
        values = self._values(source, kept)
        dimensions = [self._dimension(name) for name in source.dimensions if name in kept]
        name = source.name
        if self._differs(name, values) or name + self.suffix in dimensions:
            name += self.suffix
        attributes = {key: value for key, value in source.attributes.items() if key not in _DROPPED}
        if (fill := source.attributes.get("_FillValue")) is not None and (values == fill).any():
            attributes["missing_value"] = fill
        self.copies[name] = (dimensions, *_conforming(source, values, attributes))
        return name


def _conforming(source: Any, values: Any, attributes: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A coordinate with what CF 1.8 asks of it, and models often leave out."""
    kind, units = role(source), text(source, "units").lower()
    if kind in ("longitude", "latitude") and in_radians(source):
        attributes["units"] = "radians"
    elif kind in ("longitude", "latitude"):
        units = attributes["units"] = "degrees_east" if kind == "longitude" else "degrees_north"
    elif kind == "time" and not units:  # a counter, which CF would hold to be a date
        attributes = {k: v for k, v in attributes.items() if k not in ("axis", "standard_name")}
    if (kind in ("longitude", "latitude") and units.startswith("degree")) or " since " in units:
        attributes.setdefault("standard_name", kind)
    elif kind == "level" and units in ("pa", "hpa", "mbar", "millibar", "millibars"):
        attributes.setdefault("standard_name", "air_pressure")
    if "standard_name" not in attributes:
        attributes.setdefault("long_name", text(source, "description") or source.name)
    wide = values.dtype.kind == "u" or values.dtype == np.int64  # types that CF 1.8 lacks
    if wide and np.array_equal(values.astype(np.float64).astype(values.dtype), values):
        values = values.astype(np.float64)
    return values, attributes
