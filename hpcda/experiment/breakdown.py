"""A run's scores for each variable and each type of observation, whose units must not be mixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcda._kernels import verification
from hpcda.arrays import Floats, known_mean
from hpcda.io.results.history import Group
from hpcda.observations.statistics import Tally
from hpcda.observations.table import Catalogue
from hpcda.state.state import State

#: The columns of ``Tally.sums`` that count, add and square each stage's departures.
_STAGES = {"prior": (0, 3, 6), "analysis": (1, 4, 7)}


class Breakdown:
    """Keeps its series, each (variables or types, cycles), in ``notes``, which checkpoints hold."""

    def __init__(self, state: State, catalogue: Catalogue, cycles: int, notes: dict[str, Floats]):
        self._state, self._catalogue, self._cycles, self._notes = state, catalogue, cycles, notes

    def score(self, cycle: int, stage: str, truth: Sequence[Floats] | None) -> None:
        """Score the members as the "forecast" or the "analysis" of a cycle. Collective."""
        state, parts = self._state, []
        ranks = np.zeros(state.values[0].shape[-1] + 1, np.int64) if stage == "forecast" else None
        terms = [
            verification.against_truth(slab.entries, truth[number] if truth else None, ranks)
            for number, slab in enumerate(state.slabs)
        ]
        for variable in state.analysed:
            rows = state.values[variable.slab].shape[2]
            parts.append(terms[variable.slab].reshape(-1, rows, 4)[:, variable.rows].reshape(-1, 4))
        count, *sums = state.world.sum(*parts).reshape(-1, 4).T
        variance, square, crps = (_ratio(each, count) for each in sums)
        self.record(cycle, f"variable_spread_{stage}", np.sqrt(variance))
        if truth:
            self.record(cycle, f"variable_rmse_{stage}", np.sqrt(square))
        if truth and ranks is not None:
            self.record(cycle, f"variable_crps_{stage}", crps)

    def fit(self, cycle: int, tally: Tally) -> None:
        """Keep each type's fit in one cycle."""
        for number, name in enumerate(("type", "type_withheld")):
            sums = tally.sums[:, number].T
            self.record(cycle, f"{name}_count", sums[0])
            for stage, (count, total, squares) in _STAGES.items():
                bias, square = (_ratio(sums[each], sums[count]) for each in (total, squares))
                self.record(cycle, f"{name}_{stage}_bias", bias)
                self.record(cycle, f"{name}_{stage}_rms", np.sqrt(square))

    def record(self, cycle: int, name: str, values: Floats) -> None:
        """Keep one value for each variable or type. ``name`` begins with the one or the other."""
        self._whole(f"series {name}", len(values))[:, cycle] = values

    def groups(self) -> dict[str, Group]:
        """What history.nc holds by variable and by type."""
        variables, kinds = self._state.analysed, self._catalogue.kinds
        names = {"variable": [each.name for each in variables], "type": [k.name for k in kinds]}
        units = {
            "variable": [each.units or "" for each in variables],
            "type": [self._catalogue.units(kind) for kind in kinds],
        }
        return {
            group: Group(names[group], units[group], self._series(group, len(names[group])))
            for group in names
            if names[group]
        }

    def summary(self, scored: int) -> dict[str, Any]:
        """Each variable's time means over the last ``scored`` cycles."""
        group = self.groups()["variable"]
        return {
            name: {"units": units}
            | {
                key.removeprefix("variable_"): known_mean(values[number, self._cycles - scored :])
                for key, values in group.series.items()
            }
            for number, (name, units) in enumerate(zip(group.names, group.units, strict=True))
        }

    def impacts(self, scored: int) -> list[dict[str, Any]]:
        """Each type's mean impact over the last ``scored`` cycles."""
        kinds = self._catalogue.kinds
        series = self._whole("series type_impact", len(kinds))[:, self._cycles - scored :]
        return [
            {"type": kind.name, "table": kind.table, "impact": known_mean(values)}
            for kind, values in zip(kinds, series, strict=True)
        ]

    def _series(self, group: str, length: int) -> dict[str, Floats]:
        keys = sorted(key for key in self._notes if key.startswith(f"series {group}_"))
        return {key.removeprefix("series "): self._whole(key, length) for key in keys}

    def _whole(self, key: str, length: int) -> Floats:
        """A series, with room for the cycles and types that a resumed run may have added."""
        kept = self._notes.get(key, np.zeros((0, 0)))
        if kept.shape != (length, self._cycles):
            self._notes[key] = np.full((length, self._cycles), np.nan)
            self._notes[key][: len(kept), : kept.shape[1]] = kept
        return self._notes[key]


def _ratio(sums: Floats, counts: Floats) -> Floats:
    return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)
