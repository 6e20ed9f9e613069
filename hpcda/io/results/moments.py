"""Write the mean and spread of the prior and of the analysis as one CF file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.grids.held import Held
from hpcda.grids.slab import mean_and_spread
from hpcda.io.results.coordinates import Copier
from hpcda.io.results.dataset import result_file
from hpcda.io.stores.blocks import Block, Cut, Further, cover, shifted
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.gather import guarded_writer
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
    """Write the whole of a :func:`moments_file`. Collective."""
    with moments_file(ensemble, decompositions, priors, slabs, settings, path, diagnostics):
        pass


@contextmanager
def moments_file(
    ensemble: Ensemble,
    decompositions: Sequence[Decomposition],
    priors: list[Floats],
    slabs: list[Floats],
    settings: EnsembleSettings,
    path: Path,
    diagnostics: Mapping[tuple[str, int], Floats] | None = None,
) -> Iterator[Further]:
    """Write each variable's five statistics on the input's own axes. Collective.

    They are written when the block ends, unless it has handed them to ``write_members``.
    ``priors`` holds :func:`mean_and_spread` of each slab before the analysis, unless the slabs are
    held. ``diagnostics`` are further fields (ny, nx, rows) by name and slab, which follow as
    ``V_name``.
    """
    world, further = decompositions[0].world, diagnostics or {}
    posteriors = [mean_and_spread(values) for values in slabs if not isinstance(values, Held)]
    with result_file(world, path, "Ensemble analysis: mean and spread") as dataset:
        plan = (dataset, ensemble, settings, list(further))
        with guarded_writer(world) as own:
            made = own.attempt(path, _define, *plan) if world.is_root else None
        fields = []
        for field in ensemble.fields:
            if isinstance(held := slabs[field.slab], Held):
                four = [_Plane(held.variable(field.rows).moments, place) for place in range(4)]
            else:
                four = [field.within(a) for a in (*posteriors[field.slab], *priors[field.slab])]
            arrays = dict(zip(_MEANINGS, [*four, _Of(np.subtract, four[0], four[2])], strict=True))
            for (name, number), values in further.items():
                if number == field.slab:
                    arrays[name] = _Of(_masked, four[2], field.within(values[..., None]))
            names = world.broadcast(made[field.name, "mean"][1] if made else None)
            fields.append((field, _view(field, names), arrays))

        def cut(room: int) -> list[Block]:
            blocks = []
            for field, view, arrays in fields:
                pieces = cover(view, (1,) * len(view.dimensions), room)
                cuts = [Cut(view, ranges, decompositions[field.slab]) for ranges in pieces]
                for suffix, array in arrays.items():
                    statistic = replace(field, name=f"{field.name}_{suffix}")
                    blocks += [Block(0, statistic, each, array, 0) for each in cuts]
            return blocks

        def store(block: Block, values: Array) -> None:
            block.cut.view.store(dataset.variables[block.field.name], block.cut.ranges, values)

        yield (file := Further(path, cut, store))
        file.write(world)


class _Plane:
    """One of the statistics (statistic, time, level, y, x) that are held, as if it were alone."""

    dtype = np.dtype(np.float64)

    def __init__(self, statistics: Any, place: int) -> None:
        self._statistics, self._place = statistics, place

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._statistics[shifted(key, self._place)]


class _Of:
    """A function of some arrays, computed for the piece that is asked for."""

    dtype = np.dtype(np.float64)

    def __init__(self, function: Callable[..., Any], *arrays: Any) -> None:
        self._function, self._arrays = function, arrays

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._function(*(array[key] for array in self._arrays))


def _masked(like: Floats, values: Floats) -> Floats:
    return np.where(np.isnan(like), np.nan, values)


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
    dataset.set_fill_off()  # every value is written, so filling would write the file twice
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
