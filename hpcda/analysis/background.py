"""``[background]``: the static covariance B, row by row, and as a matrix for small problems."""

from dataclasses import dataclass

import numpy as np

from hpcda.analysis.by_variable import by_row, check_names, check_numbers, runs_of
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Floats
from hpcda.errors import InputError, RunError
from hpcda.grids import lattice
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.gather import Gather
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting

#: The most values that a state with a climatological covariance may have.
LARGEST_CLIMATOLOGY = 2000

_RUNS, _SPIN_UP, _SAMPLES, _APART = 50, 1000, 200, 10


@dataclass(frozen=True, kw_only=True)
class BackgroundSettings:
    """``[background]``"""

    error: float | dict[str, float] | None = setting(
        "The standard deviation of the background's error: one number, or one for each variable, "
        "as { t = 1.0, z = 40.0 }.",
        None,
        above=0,
    )
    length_scale: float | dict[str, float] | None = setting(
        "The horizontal length scale L of the background's errors, which correlate as exp(-d² / "
        "2L²) at a distance d. It is in km on the sphere, and otherwise in the grid's units. Give "
        "one number or a table by variable; 0 means no correlation.",
        None,
        at_least=0,
    )
    vertical_length_scale: float | dict[str, float] | None = setting(
        "The length scale of the Gaussian correlation between the background's errors on a "
        "variable's levels, in the vertical coordinate's units. Give one number or a table by "
        "variable. Default: the levels are independent.",
        None,
        above=0,
    )
    climatology: float | None = setting(
        "In place of error and length_scale, take this factor times the covariance of free "
        f"runs of the model, which may have up to {LARGEST_CLIMATOLOGY} values.",
        None,
        above=0,
    )

    def __post_init__(self) -> None:
        for key in ("error", "length_scale", "vertical_length_scale"):
            given = getattr(self, key) is not None
            if given and self.climatology:
                raise SettingError(key, "has no effect beside climatology. Remove one of them.")
            if not given and not self.climatology and key != "vertical_length_scale":
                raise SettingError(
                    key, "is missing. This method needs [background] with error and length_scale."
                )
            check_numbers(key, getattr(self, key), zero=key == "length_scale")

    @property
    def shortest_scale(self) -> float:
        """The least length scale that is above 0, or else 0."""
        given = self.length_scale
        scales = given.values() if isinstance(given, dict) else [given or 0.0]
        return min(filter(None, scales), default=0.0)


def check(setup: Setup) -> None:
    """Refuse settings that do not suit the slabs, before any work is done. Collective."""
    if setup.settings(BackgroundSettings).climatology:
        _climatology_size(setup)
    else:
        check_tables(setup)
        row_correlation(setup, 0)


def check_tables(setup: Setup) -> None:
    """Refuse a table by variable that does not name the state's variables."""
    for key in ("error", "length_scale", "vertical_length_scale"):
        given = getattr(setup.settings(BackgroundSettings), key)
        check_names(f"background.{key}", given, setup.layouts, key != "vertical_length_scale")


def row_errors(setup: Setup, slab: int, rows: int) -> Floats:
    """The standard deviation of each row of a slab."""
    return by_row(setup.settings(BackgroundSettings).error, setup.layouts[slab], rows)


def row_scales(setup: Setup, slab: int, rows: int) -> Floats:
    """The horizontal length scale of each row of a slab."""
    return by_row(setup.settings(BackgroundSettings).length_scale, setup.layouts[slab], rows)


def mean_levels(layout: Layout) -> Floats:
    """Each row's vertical coordinate, averaged over the grid; NaN if it has none. Collective."""
    assert layout.levels is not None
    world, known = layout.decomposition.world, np.isfinite(layout.levels)
    if not world.reduce(int(len(known) != 1), "max"):
        return layout.levels[0]
    total, count = world.sum(np.where(known, layout.levels, 0.0), known * 1.0).reshape(2, -1)
    return np.where(count > 0, total, np.nan) / np.maximum(count, 1)


def row_correlation(setup: Setup, slab: int) -> Floats | None:
    """The correlation (rows, rows) within a column; None for independent rows. Collective."""
    scale, layout = setup.settings(BackgroundSettings).vertical_length_scale, setup.layouts[slab]
    if scale and all(each.levels is None or each.levels.shape[1] < 2 for each in setup.layouts):
        raise SettingError(
            "background.vertical_length_scale", "has no effect, since no column has two levels."
        )
    if not scale or layout.levels is None:
        return None
    levels = mean_levels(layout)
    names = np.array(layout.variables or [""] * len(levels))
    scales = by_row(scale, layout, len(levels))
    gaps = (levels[:, None] - levels) / np.where(scales > 0, scales, np.nan)
    result = np.nan_to_num(np.exp(-0.5 * np.square(gaps)))
    np.fill_diagonal(result, 1.0)
    return np.asarray(result * (names[:, None] == names))


def dense_covariance(setup: Setup, slab: int, rows: int) -> Floats:
    """B (n, n) of a small slab, on every rank, by ``global column * rows + row``. Collective."""
    settings, grid = setup.settings(BackgroundSettings), setup.layouts[slab].grid
    if settings.climatology:
        return settings.climatology * _climatology(setup)
    columns = np.arange(grid.shape[0] * grid.shape[1])
    position = grid.metric.embed(*grid.coordinates(columns))
    errors, upward = row_errors(setup, slab, rows), row_correlation(setup, slab)
    within = np.outer(errors, errors) * (np.eye(rows) if upward is None else upward)
    result = np.zeros((len(columns), rows, len(columns), rows))
    for own, scale in runs_of(row_scales(setup, slab, rows)):
        across = (
            lattice.correlation(grid.metric, scale, position) if scale else np.eye(len(columns))
        )
        result[:, own, :, own] = across[:, None, :, None] * within[own, None, own]
    return result.reshape(len(columns) * rows, -1)


def _climatology(setup: Setup) -> Floats:
    """The covariance of free runs that start near the model's initial state."""
    model, layout = setup.model, setup.layouts[0]
    size = _climatology_size(setup)
    assert model is not None
    random = Random(setup.seed, "climatology")
    shape = (*layout.decomposition.box.shape, model.rows)
    kicks = 0.01 * noise(layout, random, 1, model.rows * _RUNS).reshape(*shape, _RUNS)
    runs = Slab(layout, np.reshape(model.initial_state(layout, random), (*shape, 1)) + kicks)
    whole = Gather(layout.decomposition, np.arange(size), model.rows)
    model.advance([runs], 0, _SPIN_UP)
    samples = []
    for number in range(_SAMPLES):
        model.advance([runs], _SPIN_UP + number * _APART, _APART)
        samples.append(whole.fetch(runs.entries))
    if not np.isfinite(samples[-1]).all():
        raise RunError("the free runs for background.climatology blew up. Try a shorter model.dt.")
    return np.atleast_2d(np.cov(np.hstack(samples)))


def _climatology_size(setup: Setup) -> int:
    model, layout = setup.model, setup.layouts[0]
    if model is None or model.on_files or len(setup.layouts) > 1:
        raise InputError(
            "background.climatology needs a built-in or Python model to run. Give error and "
            "length_scale instead, or choose the method enoi."
        )
    size = layout.grid.shape[0] * layout.grid.shape[1] * model.rows
    if size > LARGEST_CLIMATOLOGY:
        raise InputError(
            f"background.climatology is a dense matrix, for up to {LARGEST_CLIMATOLOGY} values, "
            f"and this model has {size}. Give error and length_scale instead."
        )
    return size
