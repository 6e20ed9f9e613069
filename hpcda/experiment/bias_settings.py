"""What an ``[[observations]]`` table says of its offsets, and the estimator of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.io.providers.settings import SourceSettings
from hpcda.io.results.biases import read_biases
from hpcda.observations.bias import STATION, TYPE, Biases, BiasModel, type_numbers
from hpcda.observations.table import Catalogue
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting

_DRIFT = 0.01


@dataclass(frozen=True, kw_only=True)
class BiasSettings(SourceSettings):
    """The keys of ``[[observations]]`` that go with ``bias``."""

    bias_error: float | None = setting(
        "The expected size of the offsets that `bias` estimates, in the variable's units. Default: "
        "the observations' own error.",
        None,
        above=0,
    )
    bias_drift: float | None = setting(
        f"The offsets' change in a cycle, as a share of `bias_error`; by default {_DRIFT}.",
        None,
        at_least=0,
        at_most=1,
    )
    bias_previous: Path | None = setting(
        "The bias.nc of an earlier analysis or run, from whose offsets the estimates go on.", None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("bias_error", "bias_drift", "bias_levels", "bias_previous"):
            if getattr(self, key) is not None and not self.bias:
                raise SettingError(key, 'has no effect without bias = "station" or "type".')
        if self.bias_levels is not None and len(set(self.bias_levels)) < 2:
            raise SettingError("bias_levels", "needs two levels or more. Add one, or remove it.")
        if self.bias and self.withheld == 1:
            raise SettingError("bias", "cannot be estimated from a table that is wholly withheld.")

    @property
    def bias_model(self) -> BiasModel | None:
        """None if no offsets are estimated."""
        drift = _DRIFT if self.bias_drift is None else self.bias_drift
        model = BiasModel(
            self.bias == "station", bool(self.bias_levels), self.bias_error or 0.0, drift
        )
        return model if self.bias else None


def earlier_files(tables: Sequence[BiasSettings]) -> list[Path]:
    """The files that the estimates go on from."""
    return list(dict.fromkeys(table.bias_previous for table in tables if table.bias_previous))


def biases_of(
    world: World, tables: Sequence[BiasSettings], catalogue: Catalogue, notes: dict[str, Floats]
) -> Biases | None:
    """The estimator, if a table asks for one. It keeps its estimates in ``notes``. Collective."""
    models = [table.bias_model for table in tables]
    if not any(models):
        return None
    types = type_numbers(catalogue, [models[kind.table] for kind in catalogue.kinds])
    previous = [tables[kind.table].bias_previous for kind in catalogue.kinds]
    rows, names = {}, {}
    for path in earlier_files(tables):
        numbers, labels = world.on_root(partial(read_biases, path))
        own = types[np.array([each == path for each in previous], bool)]
        if len(own) and not np.isin(own, numbers[:, TYPE]).any():
            log.warning("%s holds no offsets of these types, so those start afresh.", path)
        # A type that is absent today keeps its offsets for another day.
        for place in np.flatnonzero(~np.isin(numbers[:, TYPE], np.setdiff1d(types, own))):
            key = complex(*numbers[place, [TYPE, STATION]])
            rows[key], names[key] = numbers[place], labels[place]
    return Biases(world, catalogue, models, np.reshape(list(rows.values()), (-1, 5)), names, notes)
