"""Where a footprint's particles left the domain, and the mole fractions that they met there."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcda.errors import InputError
from hpcda.io.attributes import text
from hpcda.io.axes import role
from hpcda.io.coding import decoded
from hpcda.io.maps import ascending_dates, periods
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.store import Store
from hpcda.io.units import conversion

EDGES = ("north", "east", "south", "west")


class Curtain:
    """One record of a variable along an edge, with its ``values`` as (heights, places)."""

    def __init__(self, store: Store, name: str, record: int) -> None:
        variable = store.variable(name)
        axes = [store.variables.get(dimension) for dimension in variable.dimensions]
        kinds = [None if axis is None else role(axis) for axis in axes]
        kinds = ["place" if kind in ("latitude", "longitude") else kind for kind in kinds]
        if sorted(map(str, kinds)) not in (["level", "place", "time"], ["level", "place"]):
            raise InputError(
                f"{store.path}: {name} must lie along height, latitude or longitude, and time."
            )
        key = tuple(slice(record, record + 1) if k == "time" else slice(None) for k in kinds)
        order = [kinds.index(kind) for kind in ("level", "place", "time") if kind in kinds]
        values = decoded(variable, key).transpose(order)
        self.values, self.units = values.reshape(values.shape[:2]), text(variable, "units")
        self.heights, self.places = (decoded(axes[at]) for at in order[:2])
        self.heights *= _factor(store.path, axes[order[0]], "m", "m")
        self.clock = axes[kinds.index("time")] if "time" in kinds else None


def exits(path: Path, record: int) -> list[Curtain]:
    """The share of a record's particles that left through each part of the four ``EDGES``."""
    with open_store(path) as store:
        if "particle_locations_n" not in store.variables:
            raise InputError(
                f"{path}: does not say where its particles left the domain (particle_locations_n "
                "and so on), which model.inflow needs. Remove model.inflow."
            )
        return [Curtain(store, f"particle_locations_{edge[0]}", record) for edge in EDGES]


class Boundaries:
    """A file of the mole fractions at the edges: vmr_n, vmr_e, vmr_s and vmr_w."""

    def __init__(self, path: Path) -> None:
        self.path, self._periods = path, None
        with open_store(path) as store:
            self._scales = [_factor(path, store.variable(f"vmr_{e[0]}"), "1", "1") for e in EDGES]
            if (clock := Curtain(store, "vmr_n", 0).clock) is not None and clock.size > 1:
                self._periods = periods(ascending_dates(clock, decoded(clock), self._error))

    def met(self, exits: list[Curtain], time: float) -> float:
        """Σ share × mole fraction, in mol/mol, with the record that holds at ``time``."""
        record = 0
        if self._periods is not None:
            record = int(np.searchsorted(self._periods, time, side="right")) - 1
            if not 0 <= record < len(self._periods) - 1:
                raise self._error("does not cover the times of the footprints. Extend it.")
        with open_store(self.path) as store:
            curtains = [Curtain(store, f"vmr_{edge[0]}", record) for edge in EDGES]
        total = 0.0
        for shares, own, scale in zip(exits, curtains, self._scales, strict=True):
            rows = np.abs(shares.heights[:, None] - own.heights).argmin(axis=1)
            gaps = np.abs((shares.places[:, None] - own.places + 180) % 360 - 180)
            if gaps.min(axis=1).max() > np.abs(np.diff(own.places)).max(initial=0) + 1e-3:
                raise self._error("does not run along the edges of the footprints' grid.")
            values = scale * own.values[np.ix_(rows, gaps.argmin(axis=1))][shares.values > 0]
            if not (values < 0.5).all():
                raise self._error("has values that are missing, or lack their units. Mend them.")
            total += float(np.sum(values * shares.values[shares.values > 0]))
        return total

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")


def _factor(path: Path, variable: Any, wanted: str, assumed: str) -> float:
    try:
        return conversion(text(variable, "units") or assumed, wanted).scale
    except InputError as error:
        raise InputError(f"{path}: {variable.name} is in the wrong units: {error}.") from None
