"""Write the mean and spread of the prior and of the analysis as one CF file."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda._kernels import rows as kernels
from hpcda.arrays import Floats
from hpcda.io.ensemble.header import Header, role
from hpcda.io.ensemble.model import Ensemble, Field
from hpcda.io.ensemble.settings import EnsembleSettings, GridSettings
from hpcda.io.ensemble.stream import scribe, write_view
from hpcda.io.ensemble.view import TIME, Span, View
from hpcda.io.netcdf import open_raw, opened, text
from hpcda.io.results import stamp
from hpcda.parallel.decomposition import Decomposition

_MEANINGS = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "prior_mean": "prior mean",
    "prior_spread": "prior standard deviation",
    "increment": "analysis mean minus prior mean",
}
#: Attributes that would be stale, or would point at variables that are not copied.
_DROPPED = {"_FillValue", "actual_range", "bounds", "climatology", "coordinates", "formula_terms"}


def moments(values: Floats) -> Floats:
    """The mean and the spread (2, ny, nx, rows, 1) of a slab; NaN where any member is."""
    result = kernels.moments(values.reshape(-1, values.shape[-1]))
    np.sqrt(result[1], out=result[1])
    return result.reshape(2, *values.shape[:3], 1)


def write_moments(
    ensemble: Ensemble,
    decompositions: Sequence[Decomposition],
    priors: list[Floats],
    slabs: list[Floats],
    settings: EnsembleSettings,
    path: Path,
    diagnostics: Mapping[tuple[str, int], Floats] | None = None,
) -> None:
    """Write each variable's five statistics on the input's own axes. Collective.

    ``priors`` holds :func:`moments` of each slab before the analysis. ``diagnostics`` are
    further fields (ny, nx, rows) by name and slab, which follow as ``V_name``.
    """
    world, diagnostics = decompositions[0].world, diagnostics or {}
    with scribe(world) as own:
        dataset = own.attempt(path, open_raw, path, "w") if world.is_root else None
        plan = (dataset, ensemble, settings, list(diagnostics))
        made = own.attempt(path, _define, *plan) if world.is_root else None
        for slab, (decomposition, prior) in enumerate(zip(decompositions, priors, strict=True)):
            statistics = zip(_MEANINGS, _statistics(prior, slabs[slab]), strict=True)
            further = (
                (name, np.where(np.isnan(prior[0]), np.nan, values[..., None]))
                for (name, number), values in diagnostics.items()
                if number == slab
            )
            for suffix, array in itertools.chain(statistics, further):
                for field in (field for field in ensemble.fields if field.slab == slab):
                    variable, names = made[field.name, suffix] if made else (None, {})
                    view = _view(field, names)
                    write_view(decomposition, view, field.within(array), variable, path, own)
        own.close(path, dataset)


def _statistics(prior: Floats, values: Floats) -> Iterator[Floats]:
    """The arrays in the order of their meanings. The last overwrites the first, to save room."""
    analysis = moments(values)
    yield from (*analysis, *prior)
    yield np.subtract(analysis[0], prior[0], out=analysis[0])


def _view(field: Field, names: dict[str, str]) -> View:
    """The field in a file that holds the selected places only, with dimensions renamed."""
    spans = [
        Span(names.get(span.dimension or ""), np.argsort(np.argsort(span.places)))
        for span in field.view.spans[TIME:]
    ]
    dimensions = tuple(names.values())
    return View(field.name, dimensions, (Span(), *spans), dict.fromkeys(dimensions, 0))


def _define(
    dataset: Any, ensemble: Ensemble, settings: EnsembleSettings, further: Sequence[tuple[str, int]]
) -> dict[Any, Any]:
    """Create the variables; gives each one, and its new name for each dimension of the input."""
    dataset.title = "Ensemble analysis: mean and spread"
    stamp(dataset)
    made = {}
    for number, (files, fields) in enumerate(ensemble.by_files().items()):
        with opened(files[0]) as source:
            header = Header(files[0], source, settings, GridSettings())
            copier = _Copier(header, dataset, f"_{number + 1}")
            plans = [copier.plan(field) for field in fields]
        copier.flush()
        for field, (names, attributes, title) in zip(fields, plans, strict=True):
            own = {name: name.replace("_", " ") for name, slab in further if slab == field.slab}
            for suffix, meaning in (_MEANINGS | own).items():
                variable = dataset.createVariable(
                    f"{field.name}_{suffix}", "f8", tuple(names.values()), fill_value=np.nan
                )
                variable.setncatts(
                    {**_suited(attributes, suffix), "long_name": f"{title}: {meaning}"}
                )
                made[field.name, suffix] = variable, names
    return made


def _suited(attributes: Mapping[str, str], suffix: str) -> dict[str, str]:
    """A variable's attributes as far as they hold for one of its statistics."""
    suited = dict(attributes)
    if not suffix.endswith("mean") or "units" not in suited:  # CF wants units with the name
        suited.pop("standard_name", None)
    if suffix == "inflation":
        suited["units"] = "1"
    elif "variance" in suffix and "units" in suited:
        suited["units"] = f"({suited['units']})^2"
    return suited


class _Copier:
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
        if field.vertical and not field.vertical.terms:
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
        if (mapping := header.dataset.variables.get(text(variable, "grid_mapping"))) is not None:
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
        key = []
        for name in source.dimensions:
            chosen = self.header.selected(name)
            key.append(slice(chosen[0], chosen[-1] + 1, chosen.step) if name in kept else chosen[0])
        values = np.asarray(source[tuple(key)])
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
        attributes = {key: source.getncattr(key) for key in source.ncattrs() if key not in _DROPPED}
        if "_FillValue" in source.ncattrs() and (values == source.getncattr("_FillValue")).any():
            attributes["missing_value"] = source.getncattr("_FillValue")
        self.copies[name] = (dimensions, *_conforming(source, values, attributes))
        return name


def _conforming(source: Any, values: Any, attributes: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A coordinate with what CF 1.8 asks of it, and models often leave out."""
    kind, units = role(source), text(source, "units").lower()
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
