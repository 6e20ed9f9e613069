"""One variable on latitude and longitude, and perhaps time: a wind, an inventory, a mask.

Every rank reads the whole of a record, so all meet the same errors.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.errors import InputError, suggest
from hpcda.grids.canonical import longitude_axis, plain_axis
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.clock import show_date
from hpcda.io.coding import Coding, decoded
from hpcda.io.stores.formats import open_store
from hpcda.io.units import conversion, declared
from hpcda.schema import setting

_TOLERANCE = 1e-4  # degrees: single precision
_DAY = 86400.0


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """``{ file = ..., variable = ... }``, a field on latitude and longitude"""

    file: Path = setting("The netCDF file that holds the field.")
    variable: str = setting("The field's variable in that netCDF file.")
    units: str | None = setting("The field's units, in place of those in the file.", None)
    select: dict[str, int] = setting("An index for each further dimension, as { level = 3 }.", {})


class Block(NamedTuple):
    """A part of a variable that has been read at once."""

    stored: Array
    #: Its indices along each of the variable's dimensions.
    spans: dict[str, range]
    coding: Coding


class Map:
    """One variable of a file, on latitude and longitude. The constructor reads its coordinates."""

    def __init__(self, settings: MapSettings) -> None:
        self.settings, self.path = settings, settings.file
        with open_store(self.path) as store:
            variable, numeric = store.variable(settings.variable), store.numeric()
            self.units = settings.units or text(variable, "units")
            self.attributes = variable.attributes
            self._sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
            free = set(self._sizes) - set(settings.select)
            lines = [v for v in numeric.values() if v.ndim == 1 and v.dimensions[0] in free]
            # A dimension's own coordinate wins over, say, a receptor's latitude at each time.
            axes = {role(v): v for v in sorted(lines, key=lambda v: v.name in v.dimensions)}
            self._read_grid(axes)
            clock = axes.get("time")
            #: The dimension of its records.
            self.along = "" if clock is None else clock.dimensions[0]
            self._check_dimensions()
            self.records: int = self._sizes.get(self.along, 1)
            #: Seconds since 1970 of each record, ascending; None for a field with no time.
            self.times = None if clock is None else self._read_times(clock)
            #: The stretches of time that lie between the bounds of its records.
            self.gaps: list[tuple[float, float]] = []
            #: When each record starts to hold, and the last one ends; None if there is only one.
            self.periods: Floats | None = None
            if self.times is not None and len(self.times) > 1:
                edges = self._read_edges(clock, numeric)
                self.periods = periods(self.times) if edges is None else edges

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {self.settings.variable} {problem}")

    def factor(self, *choices: tuple[str, float]) -> float:
        """What turns the values into the first units that fit, times the number beside those."""
        wanted = " or ".join(units for units, _ in choices)
        if not declared(self.units):
            raise self.error(f'declares no units. Add units = "..." beside its file: {wanted}.')
        for units, further in choices:
            try:
                return conversion(self.units, units).scale * further
            except InputError:
                continue
        raise self.error(
            f"is in {self.units!r}, which cannot be converted to {wanted}. Convert the file, or "
            "set `units` beside it if its label is wrong."
        )

    def read(self, record: int = 0) -> Floats:
        """One record on :attr:`grid`, (ny, nx), with NaN where it is missing."""
        return self.pick(self.block(range(record, record + 1)), record)

    def block(self, records: range, *whole: str) -> Block:
        """Some records as they are stored, with all of the selected dimensions in ``whole``."""
        chosen = {d: range(n, n + 1) for d, n in self.settings.select.items() if d not in whole}
        chosen = {self.along: records, **chosen}
        spans = {d: chosen.get(d, range(size)) for d, size in self._sizes.items()}
        with open_store(self.path) as store:
            variable = store.variable(self.settings.variable)
            stored = variable[tuple(slice(each.start, each.stop) for each in spans.values())]
            return Block(stored, spans, Coding.of(variable))

    def pick(self, block: Block, record: int, choice: Mapping[str, int] | None = None) -> Floats:
        """As :meth:`read`, from a block. ``choice`` has indices in place of those of ``select``."""
        chosen, plane = {self.along: record, **self.settings.select, **(choice or {})}, self._plane
        key = [
            slice(None) if d in plane else chosen.get(d, 0) - own.start
            for d, own in block.spans.items()
        ]
        stored = block.stored[tuple(key)]
        stored = stored if [d for d in block.spans if d in plane] == plane else stored.T
        return block.coding.decode(np.array(stored, order="C"))[np.ix_(*self._orders)]

    def at(self, record: int, latitudes: Floats, longitudes: Floats) -> Floats:
        """A record, interpolated to every pair of the coordinates: (latitudes, longitudes)."""
        y, x = (a.ravel() for a in np.meshgrid(latitudes, longitudes, indexing="ij"))
        found = self.grid.locate(y, x)
        near = np.where(found.weights != 0, self.read(record).ravel()[found.columns], 0.0)
        values = np.where(found.inside, (near * found.weights).sum(axis=1), np.nan)
        if not np.isfinite(values).all():
            lost = int(np.argmin(np.isfinite(values)))
            when = "" if self.times is None else f" on {show_date(self.times[record])}"
            raise self.error(
                f"has no value at latitude {y[lost]:g}, longitude {x[lost]:g}{when}, which the "
                "model needs. Fill it in, or choose a smaller model.region."
            )
        return values.reshape(len(latitudes), len(longitudes))

    def _read_grid(self, axes: dict[str | None, Any]) -> None:
        if "latitude" not in axes or "longitude" not in axes:
            raise self.error("needs an axis of latitude and one of longitude. Regrid it.")
        self._plane = [axes[name].dimensions[0] for name in ("latitude", "longitude")]
        y, x = (decoded(axes[name]) for name in ("latitude", "longitude"))
        for values in (y, x):
            if len(np.unique(values[np.isfinite(values)])) < max(len(values), 2):
                raise self.error("needs two or more distinct coordinates on each axis, and no gap.")
        (north, rows), (east, columns) = plain_axis(y, _TOLERANCE), longitude_axis(x, _TOLERANCE)
        self.grid, self._orders = RectilinearGrid(north, east, spherical=True), (rows, columns)

    def _check_dimensions(self) -> None:
        select = self.settings.select
        for name, index in select.items():
            if name not in self._sizes:
                raise self.error(f"has no dimension {name!r}. {suggest(name, self._sizes)}")
            if not 0 <= index < self._sizes[name]:
                raise self.error(f"has {name} from 0 to {self._sizes[name] - 1}, not {index}.")
        for name, size in self._sizes.items():
            if not size:
                raise self.error(f"is empty along {name}.")
            if size > 1 and name not in (*self._plane, self.along, *select):
                raise self.error(
                    f"also varies along {name}. Choose an index with select = {{ {name} = 0 }}."
                )

    def _read_times(self, clock: Any) -> Floats | None:
        if " since " not in text(clock, "units") and self.records == 1:
            return None
        return ascending_dates(clock, decoded(clock), self.error)

    def _read_edges(self, clock: Any, variables: dict[str, Any]) -> Floats | None:
        """From CF's bounds."""
        bounds = variables.get(text(clock, "bounds"))
        if bounds is None or bounds.shape != (self.records, 2):
            return None
        ends = np.sort(decoded(bounds), axis=1)
        if (ends[:, 0] == ends[:, 1]).any():
            return None
        opens, closes = (ascending_dates(clock, each, self.error) for each in ends.T)
        # A month's bounds may end on its last day.
        self.gaps = [(a, b) for a, b in zip(closes, opens[1:], strict=False) if b - a > _DAY]
        return np.append(opens, closes[-1])


def ascending_dates(clock: Any, values: Floats, fail: Callable[[str], InputError]) -> Floats:
    """Seconds since 1970 of ``values`` that are in the units and calendar of ``clock``."""
    units, calendar = text(clock, "units"), text(clock, "calendar").lower() or "standard"
    try:
        dates = cftime.num2date(values, units, calendar)
        times = np.array([each.isoformat() for each in dates], "datetime64[s]").astype(float)
    except (ValueError, OverflowError, AttributeError) as error:
        raise fail(f"has times that are not real dates ({error}).") from None
    if (np.diff(times) <= 0).any():
        raise fail("has times that do not ascend. Sort them.")
    return times


def periods(times: Floats) -> Floats:
    """The edges of the records' periods, inferred from their dates where a file has no bounds."""
    for unit, earliest, latest in (("M", 13, 16), ("Y", 165, 197)):
        spans = times.astype("datetime64[s]").astype(f"datetime64[{unit}]")
        starts = np.append(spans, spans[-1] + 1).astype("datetime64[s]").astype(float)
        days = (times - starts[:-1]) / _DAY
        central = ((days >= earliest) & (days <= latest)).all()
        if central and (np.diff(spans).astype(int) == 1).all():
            return starts  # monthly or yearly means, dated at the middle
    # The longest of the last intervals, so that December is not cut to November's length.
    return np.append(times, times[-1] + np.diff(times)[-3:].max())
