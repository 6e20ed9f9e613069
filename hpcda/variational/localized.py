"""The members' covariance times a correlation C: U α = Σₘ anomalyₘ ∘ √C αₘ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcda._kernels import rows
from hpcda.analysis.background import mean_levels
from hpcda.arrays import Floats
from hpcda.grids.lattice import Lattice
from hpcda.grids.slab import Layout, Slab
from hpcda.variational.covariance import Fields, Root


class Modes:
    """√C in the vertical: the leading eigenvectors of a Gaussian between the grid's mean levels.

    Other levels are interpolated. No correlation can be one with every level, so a value without
    a level takes the mean of their modes. Without a ``scale`` there is one mode. Collective.
    """

    def __init__(self, layouts: Sequence[Layout], scale: float) -> None:
        layered = [each for each in layouts if each.levels is not None and math.isfinite(scale)]
        levels = np.concatenate([[], *map(mean_levels, layered)])
        self._levels, self._table = np.unique(levels[np.isfinite(levels)]), np.ones((1, 1))
        if len(self._levels):
            gaps = (self._levels[:, None] - self._levels) / scale
            values, vectors = np.linalg.eigh(np.exp(-0.5 * np.square(gaps)))
            self._table = vectors[:, values > 1e-3] * np.sqrt(values[values > 1e-3])

    def at(self, levels: Floats | None) -> Floats:
        """(*levels.shape, modes), each of unit length; None stands for no level anywhere."""
        if levels is None or not len(self._levels):
            modes = self._table.mean(axis=0)[None, None]
        else:
            modes = np.stack([np.interp(levels, self._levels, m) for m in self._table.T], axis=-1)
            modes[np.isnan(levels)] = self._table.mean(axis=0)
        return modes / np.sqrt(np.square(modes).sum(axis=-1, keepdims=True))


class Sample(NamedTuple):
    """Members at one of a lattice's sets of points."""

    points: int
    members: Floats  #: (..., rows, members)
    modes: Floats  #: (points or 1, rows or 1, modes)


class Localized(Root):
    """The root of the members' localized covariance. Its fields are shaped like one member."""

    def __init__(self, lattice: Lattice, samples: Sequence[Sample], factor: float) -> None:
        self._lattice, self._sets = lattice, [sample.points for sample in samples]
        self._shapes = [(*sample.members.shape[:-1], 1) for sample in samples]
        self._terms = [(_anomalies(s.members, factor), s.modes) for s in samples]
        self._node = (samples[0].modes.shape[-1], samples[0].members.shape[-1])
        self._width = math.prod(self._node)
        self.size = lattice.size * self._width

    @classmethod
    def of(
        cls, slabs: Sequence[Slab], factor: float, lattice: Lattice, modes: Modes
    ) -> "Localized":
        """For slabs whose columns are the lattice's first sets."""
        samples = [Sample(n, s.values, modes.at(s.layout.levels)) for n, s in enumerate(slabs)]
        return cls(lattice, samples, factor)

    def __call__(self, control: Floats) -> Fields:
        return self._fields(self._lattice(control.reshape(-1, self._width), self._sets))

    def adjoint(self, fields: Fields) -> Floats:
        return self._lattice.adjoint(self._alphas(fields), self._sets).ravel()

    def is_sparse(self) -> bool:
        return self._lattice.is_sparse(self._sets)

    def covariance(self, fields: Fields) -> Fields:
        return self._fields(self._lattice.correlate(self._alphas(fields), self._sets))

    def _fields(self, alphas: Sequence[Floats]) -> Fields:
        fields = []
        for (anomalies, modes), alpha, shape in zip(self._terms, alphas, self._shapes, strict=True):
            field, by_mode = np.zeros(anomalies.shape[:2]), alpha.reshape(-1, *self._node)
            for k in range(self._node[0]):
                field += modes[..., k] * (anomalies * by_mode[:, k, None]).sum(axis=-1)
            fields.append(field.reshape(shape))
        return fields

    def _alphas(self, fields: Fields) -> list[Floats]:
        alphas = []
        for (anomalies, modes), field in zip(self._terms, fields, strict=True):
            weights = field.reshape(*anomalies.shape[:2], 1) * modes
            each = [(anomalies * weights[..., k, None]).sum(axis=1) for k in range(self._node[0])]
            alphas.append(np.concatenate(each, axis=1))
        return alphas


def _anomalies(members: Floats, factor: float) -> Floats:
    """factor · (members − mean) / √(N − 1), (points, rows, N); zero where a value is masked."""
    flat = members.reshape(-1, members.shape[-1])
    scaled = (flat - rows.moments(flat)[0][:, None]) * (factor / math.sqrt(flat.shape[1] - 1))
    return np.nan_to_num(scaled, copy=False).reshape(-1, *members.shape[-2:])
