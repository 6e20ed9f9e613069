"""Covariances as square roots: B = U Uᵀ, with U an operator from a control vector to fields."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hpcda._kernels import spreading
from hpcda.analysis import background
from hpcda.analysis.background import BackgroundSettings
from hpcda.analysis.by_variable import runs_of
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Floats
from hpcda.grids.lattice import Lattice, Points
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.gather import Gather

#: One array (ny, nx, rows, 1) for each slab.
Fields = list[Floats]


class Root:
    """U and Uᵀ. Both are collective, and give new arrays."""

    #: The length of this rank's share of the control vector.
    size: int

    def __call__(self, control: Floats) -> Fields:
        raise NotImplementedError

    def adjoint(self, fields: Fields) -> Floats:
        raise NotImplementedError

    def is_sparse(self) -> bool:
        """Whether :meth:`covariance` costs much less than Uᵀ and U in turn."""
        return False

    def covariance(self, fields: Fields) -> Fields:
        """B times some fields."""
        return self(self.adjoint(fields))

    def variance(self) -> Fields:
        """The diagonal of B."""
        raise NotImplementedError


class Gaussian(Root):
    """One slab with ``errors`` by row, correlated across by ``scale`` and by ``upward`` in rows."""

    def __init__(
        self, layout: Layout, errors: Floats, scale: float | None, upward: Floats | None = None
    ) -> None:
        box = layout.decomposition.box
        self._shape, self._errors = (*box.shape, len(errors), 1), errors
        self._lattice = lattice_of([layout], scale) if scale else None
        self._upward = None if upward is None else _matrix_root(upward)
        self.size = (self._lattice.size if self._lattice else box.size) * len(errors)

    def __call__(self, control: Floats) -> Fields:
        values = self._mixed(control.reshape(-1, len(self._errors))) * self._errors
        return [(self._lattice(values)[0] if self._lattice else values).reshape(self._shape)]

    def adjoint(self, fields: Fields) -> Floats:
        values = fields[0].reshape(-1, len(self._errors))
        values = self._lattice.adjoint([values]) if self._lattice else values
        return self._mixed(values * self._errors).ravel()

    def variance(self) -> Fields:
        return [np.ones(self._shape) * np.square(self._errors)[:, None]]

    def is_sparse(self) -> bool:
        return self._lattice is not None and self._lattice.is_sparse()

    def covariance(self, fields: Fields) -> Fields:
        values = fields[0].reshape(-1, len(self._errors))
        values = self._lattice.correlate([values])[0] if self._lattice else values
        values = self._mixed(self._mixed(values * self._errors)) * self._errors
        return [values.reshape(self._shape)]

    def _mixed(self, values: Floats) -> Floats:
        if self._upward is None:
            return values
        return spreading.multiply(self._upward, values[..., None])[..., 0]


class Dense(Root):
    """One small slab with B as a matrix, which every rank holds."""

    def __init__(self, layout: Layout, depth: int, matrix: Floats) -> None:
        decomposition = layout.decomposition
        mine = (decomposition.columns[:, None] * depth + np.arange(depth)).ravel()
        self._rows, self._variance = _matrix_root(matrix)[mine], matrix[mine, mine]
        self._whole = Gather(decomposition, np.arange(len(matrix)), depth)
        self._shape, self.size = (*decomposition.box.shape, depth, 1), len(mine)

    def __call__(self, control: Floats) -> Fields:
        whole = self._whole.fetch(control.reshape(-1, 1))
        return [spreading.multiply(self._rows, whole[None]).reshape(self._shape)]

    def adjoint(self, fields: Fields) -> Floats:
        return self(fields[0].ravel())[0].ravel()  # the root is symmetric

    def variance(self) -> Fields:
        return [self._variance.reshape(self._shape).copy()]


class Separate(Root):
    """Independent slabs, each with its own root."""

    def __init__(self, roots: Sequence[Root]) -> None:
        self._roots, self._parts = roots, parts([root.size for root in roots])
        self.size = self._parts[-1].stop

    def __call__(self, control: Floats) -> Fields:
        return [root(control[part])[0] for root, part in zip(self._roots, self._parts, strict=True)]

    def adjoint(self, fields: Fields) -> Floats:
        pairs = zip(self._roots, fields, strict=True)
        return np.concatenate([root.adjoint([field]) for root, field in pairs])

    def is_sparse(self) -> bool:
        return any(root.is_sparse() for root in self._roots)

    def covariance(self, fields: Fields) -> Fields:
        return [root.covariance([f])[0] for root, f in zip(self._roots, fields, strict=True)]

    def variance(self) -> Fields:
        return [root.variance()[0] for root in self._roots]


class Stacked(Separate):
    """One slab whose consecutive ranges of ``rows`` are independent, each with its own root."""

    def __init__(self, roots: Sequence[Root], rows: Sequence[slice]) -> None:
        super().__init__(roots)
        self._rows = rows

    def __call__(self, control: Floats) -> Fields:
        return [np.concatenate(super().__call__(control), axis=2)]

    def adjoint(self, fields: Fields) -> Floats:
        return super().adjoint([np.ascontiguousarray(fields[0][:, :, own]) for own in self._rows])

    def covariance(self, fields: Fields) -> Fields:
        own = [np.ascontiguousarray(fields[0][:, :, rows]) for rows in self._rows]
        return [np.concatenate(super().covariance(own), axis=2)]

    def variance(self) -> Fields:
        return [np.concatenate(super().variance(), axis=2)]


class Blend(Root):
    """Σ weight · B over roots of the same slabs."""

    def __init__(self, *terms: tuple[float, Root]) -> None:
        self._terms = [(math.sqrt(weight), root) for weight, root in terms if weight]
        self._parts = parts([root.size for _, root in self._terms])
        self.size = self._parts[-1].stop

    def __call__(self, control: Floats) -> Fields:
        pairs = zip(self._terms, self._parts, strict=True)
        return _added([root(share * control[part]) for (share, root), part in pairs])

    def adjoint(self, fields: Fields) -> Floats:
        return np.concatenate([share * root.adjoint(fields) for share, root in self._terms])

    def is_sparse(self) -> bool:
        return any(root.is_sparse() for _, root in self._terms)

    def covariance(self, fields: Fields) -> Fields:
        return _added([[s**2 * f for f in root.covariance(fields)] for s, root in self._terms])

    def variance(self) -> Fields:
        return _added([[share**2 * f for f in root.variance()] for share, root in self._terms])


def static_root(setup: Setup, slabs: Sequence[Slab]) -> Root:
    """The covariance of ``[background]``. Collective."""
    settings, depths = setup.settings(BackgroundSettings), [slab.values.shape[2] for slab in slabs]
    if settings.climatology:
        return Dense(slabs[0].layout, depths[0], background.dense_covariance(setup, 0, depths[0]))
    return Separate([_gaussians(setup, number, depth) for number, depth in enumerate(depths)])


def _gaussians(setup: Setup, slab: int, depth: int) -> Root:
    """One Gaussian for each run of variables that share their length scale."""
    layout, errors = setup.layouts[slab], background.row_errors(setup, slab, depth)
    upward = background.row_correlation(setup, slab)
    runs = list(runs_of(background.row_scales(setup, slab, depth)))
    roots = [
        Gaussian(layout, errors[rows], scale, None if upward is None else upward[rows, rows])
        for rows, scale in runs
    ]
    return Stacked(roots, [rows for rows, _ in runs]) if len(roots) > 1 else roots[0]


def lattice_of(layouts: Sequence[Layout], scale: float, *more: Points) -> Lattice:
    """A lattice for the columns of each layout, and then for ``more``. Collective."""
    sets = [Points(layout.positions, layout.subdomain) for layout in layouts]
    return Lattice(layouts[0].decomposition.world, layouts[0].grid.metric, scale, [*sets, *more])


def parts(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *sizes]).tolist())]


def _added(terms: Sequence[Fields]) -> Fields:
    return [sum(each[1:], each[0]) for each in zip(*terms, strict=True)]


def _matrix_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.ascontiguousarray((root + root.T) / 2)
