"""Analyse an xarray Dataset with a pandas table, by the same steps as ``hpcda analyse``.

The two stand in for the command's files, so that the bits, checks and warnings are the same.
"""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.api.request import configuration
from hpcda.arrays import Floats, Ints
from hpcda.commands.analyse import SingleAnalysis
from hpcda.config.document import Config
from hpcda.errors import InputError, suggest
from hpcda.io.attributes import text
from hpcda.io.axes import named_role, role
from hpcda.io.in_memory import held, holding
from hpcda.io.providers.roles import key
from hpcda.io.stores.members import write_members
from hpcda.io.stores.xarray import XarrayStore
from hpcda.parallel.world import World
from hpcda.schema import fold_keys

T = TypeVar("T")

#: What messages call the two arguments.
_DATASET, _TABLE = Path("<dataset>"), Path("<table>")


class Analysed(NamedTuple):
    """The members, and what is known of each observation, in the order in which they were given."""

    members: Any
    status: Ints
    fit: dict[str, Floats]
    types: list[dict[str, Any]]
    figures: dict[str, float]


def is_labelled(ensemble: Any, observations: Any) -> bool:
    """Whether a call is for :func:`analyse_dataset`. This imports neither xarray nor pandas."""
    return _is(ensemble, "xarray", "Dataset") or _is(observations, "pandas", "DataFrame")


def analyse_dataset(
    world: World,
    given: Any,
    frame: Any,
    member_dimension: str | None,
    options: tuple[str, int, Mapping[str, Any]],
    cycle: int,
    recall: Callable[[Method, object], None],
) -> Analysed:
    """``options`` are the method, the seed and the tables of settings.

    ``recall`` is called with the method, and with a key for what it can learn, before it is used.
    """
    dataset, frame = _as_dataset(given), _as_frame(frame)
    store, (method, seed, tables) = XarrayStore(_DATASET, dataset), options
    tables = {
        **tables,
        "ensemble": _ensemble_settings(store, dataset, member_dimension, tables),
        "observations": _observation_settings(frame, tables),
    }
    if "output" in tables:
        raise InputError("output has no effect, since the call writes no files. Remove it.")
    config = _InMemory(Path("analyse"), configuration(method, seed, tables).original)
    with holding({_DATASET: store, _TABLE: frame}):
        analysis = SingleAnalysis(world, config)
        config.finish("analyse")
        state, observations = analysis.load()
        form = (analysis.choice.name, *(values.shape for values in state.values))
        _, result = analysis.analyse(state, observations, cycle, lambda made: recall(made, form))
        types = analysis.summary(state, result)["types"]
        write_members(analysis.ensemble, state.decompositions, state.values, Path("result"))
        members = held("result" / _DATASET).to_dataset()
    if dataset is not given:
        members = members[next(iter(dataset.data_vars))].rename(given.name)
    order = np.argsort(observations.table.index)
    fit = {name: values[order] for name, values in observations.fit.items()}
    return Analysed(members, observations.table.status[order], fit, types, result.outcome.figures)


class _InMemory(Config):
    """Keeps the names of the two arguments from being taken for paths in the present folder."""

    def section(self, name: str, cls: type[T], chosen: Mapping[str, str] | None = None) -> T:
        settings: Any = super().section(name, cls, chosen)
        return dataclasses.replace(settings, files=(_DATASET,)) if name == "ensemble" else settings

    def tables(self, name: str, cls: type[T]) -> list[T]:
        tables: list[Any] = super().tables(name, cls)
        if name != "observations":
            return tables
        return [dataclasses.replace(table, file=(_TABLE,)) for table in tables]


def _is(value: Any, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _as_dataset(given: Any) -> Any:
    if _is(given, "xarray", "DataArray"):
        return given.to_dataset(name=given.name or "field")
    if not _is(given, "xarray", "Dataset"):
        raise InputError(
            f"a DataFrame goes with an xarray.Dataset, not with {type(given).__name__}. For an "
            "array, give hpcda.Observations."
        )
    return given


def _as_frame(given: Any) -> Any:
    """The table, with the named levels of its index as further columns."""
    if not _is(given, "pandas", "DataFrame"):
        raise InputError(
            f"a Dataset's observations must be a pandas.DataFrame, not {type(given).__name__}. "
            "Give it the columns of a CSV file, and `variable` for each row."
        )
    named = [name for name in given.index.names if name is not None and name not in given.columns]
    return given.reset_index(level=named) if named else given


def _own_table(tables: Mapping[str, Any], name: str, files: str) -> dict[str, Any]:
    """The caller's settings under ``name``, which may not name files."""
    if not isinstance(table := tables.get(name, {}), Mapping):
        raise InputError(f"{name} must be a dictionary of settings, not {type(table).__name__}.")
    table = {k: v for k, v in fold_keys(table, name).items() if v is not None}
    if files in table:
        raise InputError(f"{name}.{files} has no effect, since the data are given. Remove it.")
    return table


def _ensemble_settings(
    store: XarrayStore, dataset: Any, member: str | None, tables: Mapping[str, Any]
) -> dict[str, Any]:
    table = _own_table(tables, "ensemble", "files")
    if member is not None and table.setdefault("member_dimension", member) != member:
        raise InputError("member_dimension is given twice. Remove it from the table `ensemble`.")
    likely = [name for name in store.dimensions if named_role(name) == "member"]
    member = table.get("member_dimension", likely[0] if len(likely) == 1 else None)
    if member is not None and member not in list(store.dimensions):
        hint = suggest(str(member), store.dimensions)
        raise InputError(f"member_dimension is {member!r}, which the Dataset lacks. {hint}")
    # xarray.concat gives the member dimension to cell bounds and positions as well.
    bounds = {text(store.variables[str(name)], "bounds") for name in dataset.coords}
    fields = [
        each.name
        for each in (store.variables[str(name)] for name in dataset.data_vars)
        if (member is None or member in each.dimensions)
        and set(each.dimensions) - {member}
        and dataset[each.name].dtype.kind in "iuf"
        and each.name not in bounds
        and role(each) not in ("latitude", "longitude")
    ]
    return {"variables": fields, **table, "member_dimension": member, "files": str(_DATASET)}


def _observation_settings(frame: Any, tables: Mapping[str, Any]) -> dict[str, Any]:
    """Unless the settings say what is observed, the columns ``variable`` and ``quantity`` do."""
    table = _own_table(tables, "observations", "file") | {"file": str(_TABLE)}
    if not len(frame):
        raise InputError(f"{_TABLE}: there are no observations, so nothing can be analysed.")
    said = {*table, *table.get("columns", {}), *(key(str(name)) for name in frame.columns)}
    if "types" not in table and not said & {"variable", "quantity"}:
        raise InputError(
            f"{_TABLE}: has no column `variable` or `quantity`, which says what each row observes. "
            'Add one, or give all rows the same with observations={"variable": "..."}.'
        )
    return table
