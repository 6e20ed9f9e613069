"""The settings that adjust any file's rows: a fixed position, a scale and offset, and errors."""

import re

import numpy as np

from hpcda.arrays import Floats, is_marker
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.roles import lookup
from hpcda.io.units import declared, unit_ratio

_AXES = ("latitude", "longitude")
_VARIANCE = re.compile(r"(?i)(?<![a-z])(co)?variance(?![a-z])")
_DEVIATION = re.compile(r"(?i)deviation|root|sqrt|(?<![a-z])(std|sigma)")


def adjust(request: Request, records: Records) -> None:
    """Turn the numbers as the file has them into values and standard deviations in its units."""
    source, numbers = request.source, records.numbers
    if source.position and not any(each.spherical for each in request.targets.values()):
        raise request.fail("`position` needs a grid of latitudes and longitudes. Remove it.")
    for role, name, number in zip("yx", _AXES, source.position or (), strict=False):
        numbers[role] = np.full(len(records.line), number)
        records.names[role], records.units[role], records.meanings[role] = name, None, ""
    # The markers of missing values are those of the file, and so are found first.
    for role in {"value", "error"} & set(numbers):
        numbers[role] = missing_as_nan(numbers[role], source.missing_values)
    if "error" in numbers and _holds_variances(request, records):
        variance = numbers["error"] * (_square_ratio(request, records) or 1.0)
        numbers["error"] = np.copysign(np.sqrt(np.abs(variance)), variance)
        records.units["error"] = None
    if source.predicted:
        members = missing_as_nan(records.extra["predicted"], source.missing_values)
        records.extra["predicted"] = _rescaled(request, members)
    if "value" in numbers:
        numbers["value"] = _rescaled(request, numbers["value"])
    if "error" in numbers and source.scale != 1:
        numbers["error"] = numbers["error"] * abs(source.scale)


def _rescaled(request: Request, values: Floats) -> Floats:
    scale, offset = request.source.scale, request.source.offset
    with np.errstate(over="ignore"):
        return values if (scale, offset) == (1, 0) else values * scale + offset


def _holds_variances(request: Request, records: Records) -> bool:
    """By the settings, or else by the name, the description or the units of the errors."""
    if request.source.error_is_variance is not None:
        return request.source.error_is_variance
    words = f"{records.names.get('error', '')} {records.meanings.get('error', '')}"
    if _VARIANCE.search(words) and not _DEVIATION.search(words):
        return True
    own, values = records.units.get("error"), records.units.get("value")
    unlike = declared(own) and declared(values) and unit_ratio(own, values) is None
    return bool(unlike and _square_ratio(request, records))


def _square_ratio(request: Request, records: Records) -> float | None:
    """One of the errors' units, in the square of the values' units."""
    own, values = records.units.get("error"), records.units.get("value")
    if request.source.units or not (declared(own) and declared(values)) or own == values:
        return None
    root = re.fullmatch(r"\(?(.*?)\)?(?:\^|\*\*)?[2²]", str(own).strip())
    if root and (ratio := unit_ratio(root[1], values)):
        return ratio**2
    return unit_ratio(own, f"({values})^2")


def by_row(setting: float | dict[str, float] | None, types: Labels) -> Floats:
    """A setting that is one number, or one for each type; NaN where it gives none."""
    found = [lookup(setting, n) if isinstance(setting, dict) else setting for n in types.names]
    return np.array(found, np.float64)[types.codes]


def total_error(error: Floats, factor: float, representation: Floats, floor: Floats) -> Floats:
    """max(floor, √((factor × error)² + representation²)), where NaN is a term that is absent.

    A negative error stays as it is, so that it can be reported.
    """
    with np.errstate(over="ignore"):
        own = factor * error
        total = np.where(
            np.isnan(representation), own, np.hypot(np.where(np.isnan(own), 0, own), representation)
        )
    return np.where(error < 0, error, np.fmax(total, floor))


def missing_as_nan(values: Floats, missing: tuple[float, ...]) -> Floats:
    """Return a copy with NaN in place of infinities and missing-value markers."""
    return np.where(np.isfinite(values) & ~is_marker(values, missing), values, np.nan)
