"""The estimated fluxes on the grid of a user's model."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError, log
from hpcda.flux.inventory import Inventory
from hpcda.grids.cells import Cells
from hpcda.grids.protocol import Grid
from hpcda.grids.rectilinear import RectilinearGrid
from hpcda.grids.subcells import Subcells, cell_of


class Emissions:
    """Takes fluxes from ``cells`` to a model's ``grid``. Outside the cells there are none.

    On a grid of latitudes and longitudes the mass is conserved, and a coarse cell's factor scales
    the inventory's finer pattern. On any other, a column takes the flux of the cell around it.
    """

    def __init__(
        self, cells: Cells, grid: Grid, inventories: Sequence[Inventory], lag: int
    ) -> None:
        self._inventories, self._shape = inventories, grid.shape
        self._weights = lru_cache(lag + 1)(self._weigh)
        self._around = cell_of(cells, *grid.coordinates(np.arange(np.prod(grid.shape))))
        self._subcells, share = None, float((self._around >= 0).mean())
        if isinstance(grid, RectilinearGrid):
            own = Cells.around(grid)
            self._subcells, self._areas = Subcells(cells, own), own.areas.ravel()
            share = cells.integrals(own, np.ones(grid.shape)).sum() / self._areas.sum()
        if not share:
            raise InputError("model.region lies outside the grid of model.initial. Move it.")
        if share < 0.95:
            log.warning(
                f"model.region holds {share:.0%} of the model's grid, which gets no flux elsewhere."
            )

    def __call__(self, fluxes: Floats, window: int) -> Floats:
        """From (ny, nx, categories) to the same on the model's grid, in kg m⁻² s⁻¹."""
        flat = fluxes.reshape(-1, fluxes.shape[2])
        if (cut := self._subcells) is None:
            return (flat[self._around] * (self._around >= 0)[:, None]).reshape(*self._shape, -1)
        pairs = zip(flat.T, self._weights(window), strict=True)
        amounts = (
            cut.gather_other(weight * own[cut.parents] + rest) for own, (weight, rest) in pairs
        )
        return np.column_stack([each / self._areas for each in amounts]).reshape(*self._shape, -1)

    def _weigh(self, window: int) -> list[tuple[Floats, Floats]]:
        cut = self._subcells
        assert cut
        areas = cut.pieces.areas.ravel()
        return [
            each.response(window, cut.parents, each.amounts(cut, *each.span(window)), areas)
            for each in self._inventories
        ]
