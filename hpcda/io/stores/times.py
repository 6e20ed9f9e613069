"""Recognise a variable's time axis."""

from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.attributes import text
from hpcda.io.clock import epoch_seconds
from hpcda.io.stores.header import Header
from hpcda.io.units import unit_ratio


def clocks(header: Header, field: Any) -> list[Any]:
    """The variables that date ``field``, the time of validity first."""
    dated = [v for v in header.candidates(field) if v.ndim <= 1 and " since " in text(v, "units")]
    return sorted(dated, key=lambda v: (text(v, "standard_name") != "time", v.name != "valid_time"))


def calendar(header: Header, field: Any) -> str:
    """The CF calendar of ``field``."""
    named = (text(variable, "calendar").lower() for variable in clocks(header, field))
    return next(filter(None, named), "standard")


def is_time(header: Header, field: Any, dimension: str) -> bool:
    """Whether a dimension of ``field`` counts time."""
    if known := header.dimension_role(dimension):
        return known == "time"
    # A list of points may carry a date for each, but then it is not the leading dimension.
    dated = any(variable.dimensions == (dimension,) for variable in clocks(header, field))
    return dated and dimension != field.dimensions[-1]


def read_times(header: Header, field: Any, dimension: str) -> Floats:
    """The selected times: seconds since 1970-01-01, or the file's numbers if they have no date."""
    # Forecasts from several starts have a time of validity for each start and lead time.
    valid = [v for v in header.candidates(field) if text(v, "standard_name") == "time"]
    valid = [v for v in valid if dimension in v.dimensions and v.ndim == 2]
    valid = [
        v
        for v in valid
        if all(d == dimension or len(header.selected(d)) == 1 for d in v.dimensions)
    ]
    own = [v for v in clocks(header, field) if v.dimensions == (dimension,)]
    clock = next(iter(valid + own), None)
    stamps = header.store.variables.get("Times")  # WRF
    remedy = f"Correct it, or take one time with ensemble.select = {{ {dimension} = 0 }}."
    if clock is None and stamps is not None and stamps.dimensions[:1] == (dimension,):
        rows = stamps.whole()[header.span(dimension).places]  # of characters, or one word each
        words = ["".join(np.atleast_1d(row).astype(str)) for row in rows]
        try:
            dates = np.array([word.replace("_", "T") for word in words], "datetime64[s]")
        except ValueError:
            raise header.error(f"Times does not hold dates. {remedy}") from None
        return dates.astype(np.float64)
    if clock is None:
        clock = header.own_coordinate(dimension)
    if clock is None:
        raise header.error(
            f"{field.name} has several times, but {dimension} has no values. {remedy}"
        )
    values, units = header.values(clock, (dimension,)), text(clock, "units")
    lead = np.zeros(len(values))
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise header.error(f"{clock.name} has missing or repeated times. {remedy}")
    issued = next((v for v in clocks(header, field) if v.size == 1), None)
    if (
        " since " not in units
        and issued is not None
        and (second := units and unit_ratio(units, "s"))
    ):
        start = header.values(issued).ravel()  # a forecast's reference time and its lead times
        clock, units, lead = issued, text(issued, "units"), values * second
        values = np.repeat(start, len(values))
    elif " since " not in units:
        return values
    try:
        return epoch_seconds(values, units, calendar(header, field)) + lead
    except (ValueError, OverflowError) as error:
        raise header.error(
            f"the times in {clock.name} cannot be read ({error}). {remedy}"
        ) from None
