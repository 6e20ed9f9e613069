"""Named regions from a file: a field of numbers, a stack of fractions, or GeoJSON outlines."""

import json
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, suggest
from hpcda.grids.cells import Cells
from hpcda.io.axes import role
from hpcda.io.extras import needs
from hpcda.io.maps import Map, MapSettings
from hpcda.io.netcdf import opened
from hpcda.io.stores.formats import open_store
from hpcda.io.text import blocks
from hpcda.schema import setting

MOST_REGIONS = 1000
#: Outlines are laid on cells of about this many degrees, but on no more than so many of them.
_FINE, _MOST_FINE = 0.1, 10**6


@dataclass(frozen=True, kw_only=True)
class MaskSettings:
    """``flux.region_map``"""

    file: Path = setting("A netCDF file, or a GeoJSON file of outlines such as countries.")
    variable: str = setting(
        "In netCDF: a field of region numbers, or of each region's fraction of a cell along a "
        "further dimension. In GeoJSON: the property that names an outline."
    )
    names: str | None = setting(
        "The netCDF variable that lists the names, from region 0. Default: the field's "
        "flag_meanings, or the file's only list of names, or else the numbers.",
        None,
    )
    select: dict[str, int] = setting("An index for each other dimension, as { time = 0 }.", {})


def read_masks(settings: MaskSettings, domain: Cells) -> Iterator[tuple[str, Cells, Floats]]:
    """Each region's name, and its share of each of some cells, which all regions have in common."""
    if settings.file.suffix.lower() in (".geojson", ".json"):
        return _outlines(settings, domain)
    return _fields(settings)


def _fields(settings: MaskSettings) -> Iterator[tuple[str, Cells, Floats]]:
    with open_store(settings.file) as store:
        variable = store.variable(settings.variable)
        axes = [each for each in store.numeric().values() if each.ndim == 1]
        known = {a.dimensions[0] for a in axes if role(a) in ("latitude", "longitude", "time")}
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        stack = {d: n for d, n in sizes if n > 1 and d not in (*known, *settings.select)}
    along = next(iter(stack), None)
    select = {**settings.select, **({along: 0} if along else {})}
    field = Map(MapSettings(file=settings.file, variable=settings.variable, select=select))
    cells, values = Cells.around(field.grid), field.read()
    if field.records > 1:
        raise field.error("changes with time. Choose one record with `select`.")
    if along:
        count = stack[along]
        names = _listed(settings, count, along) or [str(n) for n in range(count)]
        picks = (replace(field.settings, select=select | {along: n}) for n in range(count))
        layers = (Map(each).read() for each in picks)
        for name, layer in zip(names, layers, strict=False):
            yield name, cells, _fractions(field, layer)
        return
    numbers = np.unique(values[np.isfinite(values)])
    if (numbers % 1).any():
        yield settings.variable, cells, _fractions(field, values)
        return
    if len(numbers) > MOST_REGIONS:
        raise field.error(f"must be one field of whole numbers, for {MOST_REGIONS} regions.")
    named = {number: f"{number:.0f}" for number in numbers if number}
    if "flag_meanings" in field.attributes and not settings.names:
        flags = np.ravel(field.attributes.get("flag_values", ()))
        words = str(field.attributes["flag_meanings"]).split()
        if len(flags) != len(words):
            raise field.error("needs as many flag_values as flag_meanings. Correct them.")
        named = dict(zip(flags, words, strict=True))
    elif listed := _listed(settings, int(numbers.max(initial=0)) + 1):
        named = {number: listed[int(number)] for number in numbers if number >= 0}
    for number, name in named.items():
        yield name, cells, (values == number).astype(np.float64)


def _fractions(field: Map, values: Floats) -> Floats:
    shares = np.nan_to_num(values) / (100 if field.units in ("%", "percent") else 1)
    if shares.min() < -1e-6 or shares.max() > 1 + 1e-4:
        raise field.error(
            "must be one field of whole numbers, or hold fractions from 0 to 1, but it runs from "
            f"{shares.min():g} to {shares.max():g}."
        )
    return shares


def _listed(settings: MaskSettings, count: int, along: str | None = None) -> list[str]:
    """The file's list of at least ``count`` names; empty if it has none that is plainly meant."""
    if settings.file.is_dir() and not settings.names:
        return []
    with opened(settings.file) as dataset:
        lists = {
            name: _words(variable[...])
            for name, variable in dataset.variables.items()
            if (variable.dtype is str and variable.ndim == 1)
            or (variable.dtype == "S1" and variable.ndim == 2)
            if along in (None, variable.dimensions[0])
        }
    fitting = [name for name, words in lists.items() if len(words) >= count]
    if settings.names and settings.names not in fitting:
        raise InputError(
            f"{settings.file}: has no list of {count} names called {settings.names!r}. "
            + suggest(settings.names, fitting)
        )
    if not settings.names and len(fitting) > 1:
        raise InputError(
            f"{settings.file}: {' and '.join(fitting)} could each name the regions. Choose one "
            "with flux.region_map.names."
        )
    return lists[settings.names or fitting[0]] if fitting else []


def _words(stored: Any) -> list[str]:
    rows = np.ma.filled(stored, b"")
    return [
        (each if isinstance(each, str) else b"".join(each).decode(errors="replace")).strip()
        for each in rows
    ]


def _outlines(settings: MaskSettings, domain: Cells) -> Iterator[tuple[str, Cells, Floats]]:
    with needs("regions", settings.file):
        import shapely
    path, key = settings.file, settings.variable
    outlines: dict[str, list[Any]] = {}
    try:
        document = json.loads(b"".join(text for _, text in blocks(path)))
        for feature in document.get("features", [document]):
            properties = feature.get("properties") or {}
            if properties.get(key) in (None, ""):
                problem = f"has an outline without the property {key!r}."
                remedy = "Give it one." if key in properties else suggest(key, properties)
                raise InputError(f"{path}: {problem} {remedy}")
            if feature["geometry"]:
                outline = shapely.make_valid(shapely.geometry.shape(feature["geometry"]))
                name = unicodedata.normalize("NFC", str(properties[key])).strip()
                outlines.setdefault(name, []).append(outline)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: is not GeoJSON with features ({error}). Mend it.") from None
    fine = _subdivided(domain)
    for name, parts in outlines.items():
        outline = shapely.union_all(parts)
        if (np.abs(outline.bounds) > [361, 90.01, 361, 90.01]).any():
            raise InputError(f"{path}: {name} is not in degrees of longitude and latitude.")
        yield name, fine, np.sum([_covered(outline, fine, turn) for turn in (-360, 0, 360)], axis=0)


def _subdivided(domain: Cells) -> Cells:
    edges = domain.latitudes, domain.longitudes
    size = max(_FINE, float(np.sqrt(np.ptp(edges[0]) * np.ptp(edges[1]) / _MOST_FINE)))
    counts = [(len(each) - 1) * max(1, round((each[1] - each[0]) / size)) for each in edges]
    return Cells(*(np.linspace(e[0], e[-1], n + 1) for e, n in zip(edges, counts, strict=True)))


def _covered(outline: Any, cells: Cells, turn: float) -> Floats:
    """The share of each cell that lies within an outline, after a turn about the globe."""
    import shapely

    y, x = cells.latitudes, cells.longitudes - turn
    shares, (west, south, east, north) = np.zeros(cells.areas.shape), outline.bounds
    columns = np.flatnonzero((x[1:] > west) & (x[:-1] < east))
    for row in np.flatnonzero((y[1:] > south) & (y[:-1] < north)) if len(columns) else ():
        strip = shapely.intersection(outline, shapely.box(west, y[row], east, y[row + 1]))
        boxes = shapely.box(x[columns], y[row], x[columns + 1], y[row + 1])
        shapely.prepare(strip)
        share = shapely.covers(strip, boxes).astype(np.float64)
        cut = shapely.intersects(strip, boxes) & (share == 0)
        share[cut] = shapely.area(shapely.intersection(strip, boxes[cut])) / shapely.area(
            boxes[cut]
        )
        shares[row, columns] = share
    return shares
