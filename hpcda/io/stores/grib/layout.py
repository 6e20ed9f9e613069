"""Arrange the fields of a GRIB file as variables, with the names that cfgrib gives them.

cfgrib opens only the fields that fit one set of dimensions. Here all of them are in one store, so
a name that two would share gets a suffix: see docs/formats.md.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hpcda.arrays import Array, Ints
from hpcda.errors import InputError
from hpcda.io.clock import EPOCH
from hpcda.io.stores.grib import codes
from hpcda.io.stores.grib.codes import Label, Scanning
from hpcda.io.stores.grib.messages import Location, locate

#: Surface pressure, where a file holds only its logarithm.
FROM_LOGARITHM = "sp_from_lnsp"

_DATED = {"units": EPOCH, "calendar": "proleptic_gregorian"}
_PRESSURE = {"positive": "down", "standard_name": "air_pressure", "long_name": "pressure"}
_DEPTH = {"positive": "down", "standard_name": "depth", "units": "m"}
_ATTRIBUTES: dict[str, dict[str, str]] = {
    "number": {"units": "1", "standard_name": "realization"},
    "time": {**_DATED, "standard_name": "forecast_reference_time"},
    "valid_time": {**_DATED, "standard_name": "time"},
    "step": {"units": "hours", "standard_name": "forecast_period"},
    "latitude": {"units": "degrees_north", "standard_name": "latitude"},
    "longitude": {"units": "degrees_east", "standard_name": "longitude"},
    "isobaricInhPa": {**_PRESSURE, "units": "hPa"},
    "isobaricInPa": {**_PRESSURE, "units": "Pa"},
    "heightAboveGround": {"positive": "up", "standard_name": "height", "units": "m"},
    "heightAboveSea": {"positive": "up", "standard_name": "altitude", "units": "m"},
    "depthBelowSea": _DEPTH,
    "hybrid": {"positive": "down", "long_name": "hybrid level", "units": "1"},
}


class Coordinate(NamedTuple):
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    values: Array | None = None
    #: For latitude and longitude, which are decoded on demand: a field, and its key for them.
    source: tuple[int, Scanning, str] | None = None


class Stack(NamedTuple):
    """The fields that make up one variable."""

    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    fields: Ints  #: along the leading dimensions, each one's place in the file; -1 for none
    scanning: Scanning
    double: bool
    problem: str | None  #: why it cannot be used, with the remedy


@dataclass(eq=False)
class Layout:
    locations: list[Location]
    dimensions: dict[str, int] = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    stacks: dict[str, Stack] = field(default_factory=dict)


def layout_of(path: Path) -> Layout:
    """A file's layout. It is remembered while the file stays the same, since it is slow to find."""
    status = path.stat()
    return _layout(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=64)
def _layout(path: Path, *_: int) -> Layout:
    with open(path, "rb") as file:
        layout, labels = Layout(list(locate(path, file))), []
        try:
            for location in layout.locations:
                with codes.opened(location.read(file, values=False)) as handle:
                    labels.append(codes.label(handle))
            _Builder(layout, file, labels).build()
        except codes.Unreadable as error:
            raise InputError(
                f"{path}: ecCodes cannot read field {min(len(labels) + 1, len(layout.locations))} "
                f"or one before it ({error}). Check the file with grib_ls."
            ) from None
    return layout


class _Builder:
    def __init__(self, layout: Layout, file: BinaryIO, labels: list[Label]) -> None:
        self.layout, self.file, self.labels = layout, file, labels
        self.shared: dict[str, list[float]] = {}  #: the values of number, time and step
        self.names: dict[Any, tuple[str, ...]] = {}  #: of each grid and each set of levels

    def build(self) -> None:
        self._add_members_and_times()
        groups = defaultdict(list)
        for place, label in enumerate(self.labels):
            groups[label[:4]].append(place)
        depth = {key: len({self.labels[p].level for p in group}) for key, group in groups.items()}
        names = _variable_names(depth)
        for key in sorted(groups, key=lambda key: -depth[key]):  # the most levels get plain names
            with codes.opened(self.layout.locations[groups[key][0]].read(self.file)) as first:
                self._add_variable(names[key], groups[key], first, set(names.values()))
        stacks = self.layout.stacks
        if "lnsp" in stacks and "sp" not in stacks:
            about = {"units": "Pa", "standard_name": "surface_air_pressure"}
            stacks[FROM_LOGARITHM] = stacks["lnsp"]._replace(attributes=about, double=True)

    def _add_members_and_times(self) -> None:
        starts = {(label.number, label.time) for label in self.labels}
        numbers = {number for number, _ in starts}
        lagged = None not in numbers and len(numbers) == len(starts)
        if lagged and len({time for _, time in starts}) > 1:
            # Each member has its own start, so steps are counted from the last. Centres tell
            # members of one start apart by a few minutes, which are dropped.
            last = max(time for _, time in starts) // 3600 * 3600
            self.labels = [
                each._replace(time=last, step=(each.time + each.step * 3600 - last) // 3600)
                for each in self.labels
            ]
        for name in ("number", "time", "step"):
            if values := sorted({getattr(label, name) for label in self.labels} - {None}):
                self.shared[name] = values
                self._add_axis(name, np.array(values), _ATTRIBUTES[name])
        time, step = (self.layout.coordinates[name] for name in ("time", "step"))
        valid = np.add.outer(self.shared["time"], np.array(self.shared["step"]) * 3600).squeeze()
        self.layout.coordinates["valid_time"] = Coordinate(
            time.dimensions + step.dimensions, _ATTRIBUTES["valid_time"], valid
        )

    def _add_axis(self, name: str, values: Array, attributes: dict[str, Any]) -> None:
        """A dimension with its coordinate, or a scalar if there is one value."""
        dimensions = (name,) * (len(values) > 1)
        self.layout.dimensions |= dict.fromkeys(dimensions, len(values))
        self.layout.coordinates[name] = Coordinate(dimensions, dict(attributes), values.squeeze())

    def _add_variable(
        self, name: str, places: list[int], first: codes.Handle, variables: set[str]
    ) -> None:
        labels = [self.labels[place] for place in places]
        kind, numbered = labels[0].level_type, [label.number is not None for label in labels]
        levels = sorted({label.level for label in labels}, reverse=kind.startswith("isobaric"))
        if (kind, *levels) not in self.names:
            taken = kind in self.layout.coordinates or kind in variables
            own = f"{kind}_{name}" if taken else kind
            self.names[kind, *levels] = (own,)
            self._add_axis(own, np.array(levels), _ATTRIBUTES.get(kind, {"long_name": kind}))
            if kind == "hybrid" and len(levels) > 1 and (first.get("NV") or 0) > 3:
                self._add_hybrid_terms(own, levels, first.array("pv"), variables)
        (level,), scanning = self.names[kind, *levels], Scanning.of(first)
        axes = {key: (key, v) for key, v in self.shared.items() if key != "number" or all(numbered)}
        axes["level"] = (level, levels)
        spanned = {key: pair for key, pair in axes.items() if len(pair[1]) > 1}
        fields = np.full([len(values) for _, values in spanned.values()], -1)
        problem = codes.obstacle(first)
        for place, label in zip(places, labels, strict=True):
            at = tuple(values.index(getattr(label, key)) for key, (_, values) in spanned.items())
            if fields[at] >= 0:
                problem = problem or (
                    f"comes twice for one member, time and level, as fields {fields[at] + 1} and "
                    f"{place + 1}. Give members without numbers a file each, or keep one of the "
                    "two with grib_copy"
                )
            fields[at] = place
        *plane, latitude, longitude = self._grid(name, places[0], scanning)
        listed = [*(own for own, _ in axes.values()), "valid_time", latitude, longitude]
        self.layout.stacks[name] = Stack(
            (*(own for own, _ in spanned.values()), *plane),
            {**codes.attributes(first), "coordinates": " ".join(listed)},
            fields,
            scanning,
            any(label.double for label in labels),
            problem,
        )

    def _grid(self, variable: str, place: int, scanning: Scanning) -> tuple[str, ...]:
        """The names of a field's horizontal dimensions, and then of its latitude and longitude."""
        layout, digest = self.layout, self.labels[place].grid
        if digest not in self.names:
            suffix = f"_{variable}" * ("latitude" in layout.coordinates)
            plane = tuple(name + suffix for name in scanning.dimensions)
            layout.dimensions |= dict(zip(plane, scanning.shape, strict=True))
            for name in ("latitude", "longitude"):
                along = (name + suffix,) if name in scanning.dimensions else plane
                source = (place, scanning, f"{name}s")
                layout.coordinates[name + suffix] = Coordinate(
                    along, _ATTRIBUTES[name], None, source
                )
            self.names[digest] = (*plane, "latitude" + suffix, "longitude" + suffix)
        return self.names[digest]

    def _add_hybrid_terms(
        self, name: str, levels: list[float], pv: Array, variables: set[str]
    ) -> None:
        """Make p = ap + b ps a CF formula. ``pv`` has ap, and then b, at the half levels."""
        ap, b = pv[: len(pv) // 2], pv[len(pv) // 2 :]
        surface = "sp" if "sp" in variables else FROM_LOGARITHM if "lnsp" in variables else None
        below = np.array(levels).astype(np.int64)
        fits = len(ap) == len(b) and below.min() >= 1 and below.max() < len(b)
        if surface and fits and abs(b[-1] - 1) < 1e-6 and (np.diff(b) >= 0).all():
            for term, half, units in (("ap", ap, "Pa"), ("b", b, "1")):
                self.layout.coordinates[f"{name}_{term}"] = Coordinate(
                    (name,), {"units": units}, (half[below - 1] + half[below]) / 2
                )
            self.layout.coordinates[name].attributes.update(
                standard_name="atmosphere_hybrid_sigma_pressure_coordinate",
                formula_terms=f"ap: {name}_ap b: {name}_b ps: {surface}",
            )


def _variable_names(depth: dict[Any, int]) -> dict[Any, str]:
    """A name for each (parameter, type of level, type of step, grid), given its count of levels.

    Of several with one parameter, the one with most levels keeps the plain name, if there is one.
    """
    rivals = defaultdict(list)
    for key in depth:
        rivals[key[0]].append(key)
    names = {}
    for name, keys in rivals.items():
        for key in keys:
            alike = [other for other in keys if other[1] == key[1]]
            grids = [other for other in alike if other[2] == key[2]]
            words = [name, key[1], *key[2:3] * (len(alike) > len(grids))]
            words += [f"grid{grids.index(key) + 1}"] * (len(grids) > 1)
            plain = all(depth[key] > depth[other] for other in keys if other != key)
            names[key] = name if plain else "_".join(words)
    return names
