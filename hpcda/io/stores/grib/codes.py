"""Describe, decode and encode one GRIB field with ecCodes."""

import datetime
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats

#: Bits for each value of a changed field: at least those of single precision.
FEWEST_BITS, MOST_BITS = 24, 30
#: The packing's step is at most this fraction of the field's largest increment.
_RESOLUTION = 1e-3
_MISSING = float(np.finfo(np.float32).max)
_REGULAR = ("regular_ll", "regular_gg")
_ROTATED = ("rotated_ll", "rotated_gg")
_PROJECTED = ("lambert", "lambert_azimuthal_equal_area", "albers", "polar_stereographic")


class Unreadable(Exception):
    """ecCodes cannot read a field, or cannot place its points."""


class Label(NamedTuple):
    """What tells a field from the others of its file."""

    name: str
    level_type: str
    step_type: str
    grid: str  #: a digest of its definition
    number: int | None
    time: float  #: of reference, in seconds since 1970-01-01
    step: float  #: hours
    level: float
    double: bool  #: it is packed more finely than single precision


class Handle:
    """The keys of one field."""

    def __init__(self, library: Any, handle: int) -> None:
        self.library, self.handle = library, handle

    def get(self, key: str, kind: type | None = None) -> Any:
        """A key's value, or None if this field has no such key."""
        with suppress(self.library.KeyValueNotFoundError):
            return self.library.codes_get(self.handle, key, kind)
        return None

    def array(self, key: str) -> Floats:
        return self.library.codes_get_double_array(self.handle, key)

    def set(self, **keys: Any) -> None:
        for key, value in keys.items():
            self.library.codes_set(self.handle, key, value)

    def values(self) -> Floats:
        """In the order in which they are stored, with NaN where they are missing."""
        self.set(missingValue=_MISSING)
        values = self.array("values")
        return np.where(values == _MISSING, np.nan, values)


@contextmanager
def opened(message: bytes) -> Iterator[Handle]:
    import eccodes

    try:
        handle = eccodes.codes_new_from_message(message)
        try:
            yield Handle(eccodes, handle)
        finally:
            eccodes.codes_release(handle)
    except (eccodes.CodesInternalError, ValueError, TypeError, OverflowError) as error:
        raise Unreadable(str(error)) from None


def label(field: Handle) -> Label:
    name = field.get("cfVarName")
    if name in (None, "unknown", "~"):  # it is in no table, so its code numbers must name it
        keys = ("discipline", "parameterCategory", "parameterNumber")
        old = ("table2Version", "indicatorOfParameter")
        codes = [field.get(key, int) for key in (keys if field.get("edition") == 2 else old)]
        name = "_".join(["unknown", *map(str, codes)])
    time = _seconds(field.get("dataDate"), field.get("dataTime"))
    valid = _seconds(field.get("validityDate"), field.get("validityTime"))
    bits = field.get("bitsPerValue") or 0
    return Label(
        name,
        field.get("typeOfLevel") or "unknown",
        field.get("stepType") or "instant",
        field.get("md5GridSection") or "",
        field.get("number", int),
        time,
        (valid - time) / 3600,
        field.get("level", float) or 0.0,
        field.get("precision") == 2 if field.get("packingType") == "grid_ieee" else bits > 24,
    )


def attributes(field: Handle) -> dict[str, Any]:
    """The CF attributes of a field's variable."""
    found = {"long_name": field.get("name"), "units": field.get("units")}
    found["standard_name"] = field.get("cfName")
    if field.get("gridType") in _ROTATED + _PROJECTED and field.get("uvRelativeToGrid"):
        for letter, name in (("u", "x_wind"), ("v", "y_wind")):
            if field.get("shortName").lstrip("0123456789") == letter:
                found["standard_name"] = name
    for key in ("paramId", "shortName", "typeOfLevel", "stepType", "gridType", "uvRelativeToGrid"):
        found[f"GRIB_{key}"] = field.get(key)
    return {key: value for key, value in found.items() if value not in (None, "unknown")}


class Scanning(NamedTuple):
    """How a grid's points follow each other in a message."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    by_column: bool = False
    alternating: bool = False  #: every second row runs backwards

    @classmethod
    def of(cls, field: Handle) -> "Scanning":
        kind = field.get("gridType")
        if kind not in _REGULAR + _ROTATED + _PROJECTED:
            return cls(("values",), (field.get("numberOfPoints") or field.get("numberOfValues"),))
        return cls(
            ("latitude", "longitude") if kind in _REGULAR else ("y", "x"),
            (field.get("Ny"), field.get("Nx")),
            bool(field.get("jPointsAreConsecutive")),
            bool(field.get("alternativeRowScanning")),
        )

    def shaped(self, values: Floats) -> Floats:
        rows = self._straight(values.reshape(self.shape[::-1] if self.by_column else self.shape))
        return rows.T if self.by_column else rows

    def flat(self, values: Floats) -> Floats:
        return self._straight(values.T if self.by_column else values).ravel()

    def _straight(self, rows: Floats) -> Floats:
        if self.alternating:
            rows = rows.copy()
            rows[1::2] = rows[1::2, ::-1]
        return rows


def obstacle(field: Handle) -> str | None:
    """Why a field's points cannot be placed, with the remedy; None if they can."""
    kind = field.get("gridType")
    if kind in ("sh", "rotated_sh", "stretched_sh"):
        return "holds spherical harmonics. Put it on a grid first, as with `cdo sp2gp`"
    if kind == "unstructured_grid":
        return (
            "is on an unstructured grid, whose positions a GRIB file does not hold. Convert it "
            "with `cdo -f nc4 setgrid,GRID.nc`"
        )
    backwards = field.get("iScansNegatively") or not field.get("jScansPositively")
    if kind in (*_PROJECTED, "mercator") and backwards:
        return (
            f"is on a {kind} grid that does not start at its lower left corner, and ecCodes "
            "misplaces the points of those. Convert it with `wgrib2 -netcdf`"
        )
    return None


def positions(field: Handle, scanning: Scanning, key: str) -> Floats:
    """The grid's ``latitudes`` or ``longitudes``, along one dimension if the grid is regular."""
    kind = field.get("gridType")
    # ecCodes lists the points of a projection by rows, and never turns every second row.
    order = scanning._replace(alternating=False)
    values = field.array(key)
    values = values.reshape(scanning.shape) if kind in _PROJECTED else order.shaped(values)
    if kind in _REGULAR:
        return np.array(values[:, 0] if key == "latitudes" else values[0])
    return values


def encoded(message: bytes, old: Floats, new: Floats) -> bytes:
    """The message with ``new`` values in place of its ``old`` ones, packed to hold the change.

    The packing stays of its kind if that is seen to give the values back, and else is simple.
    """
    span, increment = np.nanmax(new) - np.nanmin(new), np.nanmax(np.abs(new - old), initial=0)
    needed = math.ceil(math.log2(1 + span / (_RESOLUTION * increment))) + 1 if increment else 0
    bits = min(max(needed, FEWEST_BITS), MOST_BITS)
    tolerance = 2 * span / 2**bits + (2e-7 if span else 1e-6) * np.nanmax(np.abs(new))
    for packing in (None, "grid_simple"):
        with suppress(Unreadable):
            result = _packed(message, new, bits, packing)
            with opened(result) as field:
                if np.allclose(field.values(), new, rtol=0, atol=tolerance, equal_nan=True):
                    return result
    raise RuntimeError("ecCodes cannot pack the analysed values")


def _packed(message: bytes, values: Floats, bits: int, packing: str | None) -> bytes:
    with opened(message) as field:
        field.set(missingValue=_MISSING)
        if packing:
            field.set(bitmapPresent=int(np.isnan(values).any()), packingType=packing)
        if field.get("packingType") != "grid_ieee":
            field.set(decimalScaleFactor=0, bitsPerValue=max(bits, field.get("bitsPerValue")))
        field.library.codes_set_values(field.handle, np.nan_to_num(values, nan=_MISSING))
        return field.library.codes_get_message(field.handle)


def _seconds(date: int, clock: int) -> float:
    day = (date // 10000, date // 100 % 100, date % 100)
    return datetime.datetime(*day, *divmod(clock, 100), tzinfo=datetime.UTC).timestamp()
