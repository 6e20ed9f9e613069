"""Write the mean and spread of the prior and of the analysis as one CF file."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import mean_and_spread
from hpcda.io.results.coordinates import Copier
from hpcda.io.results.dataset import result_file
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.gather import guarded_writer, write_view
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import TIME, Span, View
from hpcda.io.stores.settings import EnsembleSettings
from hpcda.parallel.decomposition import Decomposition

_MEANINGS = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "prior_mean": "prior mean",
    "prior_spread": "prior standard deviation",
    "increment": "analysis mean minus prior mean",
}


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

    ``priors`` holds :func:`mean_and_spread` of each slab before the analysis. ``diagnostics`` are
    further fields (ny, nx, rows) by name and slab, which follow as ``V_name``.
    """
    world, diagnostics = decompositions[0].world, diagnostics or {}
    title = "Ensemble analysis: mean and spread"
    with result_file(world, path, title) as dataset, guarded_writer(world) as own:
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


def _statistics(prior: Floats, values: Floats) -> Iterator[Floats]:
    """The arrays in the order of their meanings. The last overwrites the first, to save room."""
    analysis = mean_and_spread(values)
    yield from (*analysis, *prior)
    yield np.subtract(analysis[0], prior[0], out=analysis[0])


def _view(field: Field, names: dict[str, str]) -> View:
    """The field in a file that holds the selected places only, with dimensions renamed."""
    spans = [
        Span(
            names.get(span.dimension or ""),
            np.argsort(np.argsort(span.places)),
            names.get(span.faces or ""),
            len(np.unique(span.places % span.height)) if span.faces else 0,
        )
        for span in field.view.spans[TIME:]
    ]
    dimensions = tuple(names.values())
    return View(field.name, dimensions, (Span(), *spans), dict.fromkeys(dimensions, 0))


def _define(
    dataset: Any, ensemble: Ensemble, settings: EnsembleSettings, further: Sequence[tuple[str, int]]
) -> dict[Any, Any]:
    """Create the variables; gives each one, and its new name for each dimension of the input."""
    made = {}
    for number, (files, fields) in enumerate(ensemble.by_files().items()):
        with ensemble.opener(files[0]) as source:
            header = Header(source, settings, ensemble.opener.grid)
            copier = Copier(header, dataset, f"_{number + 1}")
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
