"""Additive noise, with a size and a length scale for each variable."""

import math

import numpy as np

from hpcda._kernels import anomalies
from hpcda.analysis.by_variable import by_row, check_names, runs_of
from hpcda.analysis.inflation import estimates
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.logarithms import noise_in_logarithms, same_means
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Floats
from hpcda.grids.held import Part
from hpcda.grids.noise import noise
from hpcda.observations.block import Observed
from hpcda.parallel.random import Random

_NOTE = "model_error"


class AdditiveNoise:
    """Keeps the sizes that it estimates in ``notes``. Collective."""

    def __init__(self, setup: Setup, notes: dict[str, Floats]) -> None:
        self._settings = settings = setup.settings(InflationSettings)
        self._seed, self._world, self._notes = setup.seed, setup.world, notes
        for key in ("additive", "additive_length_scale"):
            check_names(f"inflation.{key}", getattr(settings, key), setup.layouts, every=False)
        names = list(dict.fromkeys(name for each in setup.layouts for name in each.variables))
        #: The variables whose sizes are estimated apart; none if the state has just one.
        self._names = names if len(names) > 1 else []
        if settings.estimate_model_error:
            given = settings.additive
            first = [given.get(n, 0.0) for n in names] if isinstance(given, dict) else [given]
            notes[_NOTE] = np.zeros(2 * max(len(names), 1))
            notes[_NOTE][::2] = np.square(first)

    def sizes(self) -> float | dict[str, float]:
        """The present size of the noise, or that for each variable."""
        if not self._settings.estimate_model_error:
            return self._settings.additive
        sizes: list[float] = np.sqrt(self._states()[:, 0]).tolist()
        return dict(zip(self._names, sizes, strict=True)) if self._names else sizes[0]

    def add(self, part: Part, cycle: int, size: float | dict[str, float], share: Floats) -> None:
        """Add noise to the members. ``share`` is 1 for each entry that takes it, and else 0."""
        if not part.layout.parameters:
            with same_means([part]):
                self._add_to(part, cycle, size, share)

    def learn(self, inflated: Observed) -> dict[str, float]:
        """Update the estimates from the innovations, and return them as figures."""
        states = self._states()
        if not self._names:
            return {_NOTE: estimates.model_error(self._world, states[0], inflated, np.array(True))}
        sizes = {
            f"{_NOTE}_{name}": estimates.model_error(
                self._world, state, inflated, inflated.observes(name)
            )
            for name, state in zip(self._names, states, strict=True)
        }
        first_observed = states[np.argmax(states[:, 1] > 0)]
        return {_NOTE: math.sqrt(first_observed[0]), **sizes}

    def _states(self) -> Floats:
        """Each variable's variance and its precision. Earlier results hold one pair for all."""
        self._notes[_NOTE] = np.resize(self._notes[_NOTE], 2 * max(len(self._names), 1))
        return self._notes[_NOTE].reshape(-1, 2)

    def _add_to(
        self, slab: Part, cycle: int, size: float | dict[str, float], share: Floats
    ) -> None:
        number, columns = slab.number, slab.columns
        layout, given, (_, _, depth, members) = slab.layout, self._settings, slab.values.shape
        amplitude = share.reshape(slab.values.shape[:3]) * by_row(size, layout, depth)
        for rows in layout.logarithmic:
            logarithms = slab.values[:, :, rows]
            amplitude[:, :, rows] = noise_in_logarithms(logarithms, amplitude[:, :, rows])
        parts = []
        for rows, scale in runs_of(by_row(given.additive_length_scale, layout, depth)):
            random = Random(self._seed, f"additive {number}" + f" {rows.start}" * (rows.start > 0))
            width = (rows.stop - rows.start) * members
            parts.append(noise(layout, random, cycle, width, scale, columns))
        draws = parts[0] if len(parts) == 1 else np.hstack(parts)
        anomalies.add(slab.entries, draws.reshape(-1, members), amplitude.ravel())
