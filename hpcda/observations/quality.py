"""Checks of observations against the prior and against each other.

Every decision rests on the rows of one subdomain, taken in an order that their contents fix. So
neither the ranks nor the order of the rows in the files change it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import log
from hpcda.observations.gross_errors import warn_of_duplicates, warn_of_gross_errors
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.observations.thinning import Merged, boxes, runs, state_rows
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class OutlierSettings:
    """``[quality]``"""

    outlier_threshold: float | None = setting(
        "Reject an observation whose distance from the prior mean is more than this many times "
        "sqrt(spread² + error²). For a method with a single state, the spread is at least "
        "`background.error`. Default: no such check.",
        None,
        above=0,
        is_limit=True,
    )


@dataclass(frozen=True, kw_only=True)
class QualitySettings(OutlierSettings):
    """``[quality]`` with observation files"""

    drop_duplicates: bool | None = setting(
        "Whether to use only one of the rows that repeat variable, place, time and value. "
        "Default: use them all, with a warning.",
        None,
    )
    thinning: float | None = setting(
        "Keep one observation of each type in each box of this width, in km on the sphere and "
        "otherwise in the grid's units. 0 makes each grid cell a box.",
        None,
        at_least=0,
    )
    superobservations: float | None = setting(
        "Average the observations of each type in each box of this width, in km on the sphere and "
        "otherwise in the grid's units. 0 makes each grid cell a box.",
        None,
        at_least=0,
    )
    box_levels: float | None = setting(
        "The height of the boxes for thinning and superobservations, in the vertical coordinate's "
        "units. Default: only equal levels share a box.",
        None,
        above=0,
        is_limit=True,
    )
    box_seconds: float | None = setting(
        "The duration of the boxes for thinning and superobservations. Default: all times share a "
        "box.",
        None,
        above=0,
        is_limit=True,
    )

    def __post_init__(self) -> None:
        for key in ("box_levels", "box_seconds"):
            if getattr(self, key) and self.thinning is None and self.superobservations is None:
                raise SettingError(key, "has no effect without thinning or superobservations.")

    def idle(self) -> Iterator[tuple[str, str]]:
        if self.thinning is not None and self.superobservations == self.thinning:
            yield "superobservations", "after thinning to boxes of the same width"


def outliers(value: Floats, error: Floats, mean: Floats, spread: Floats, threshold: float) -> Bools:
    """Where |value − mean| > threshold × sqrt(spread² + error²)."""
    return np.abs(value - mean) > threshold * np.hypot(spread, error)


def screen(
    world: World,
    table: Table,
    catalogue: Catalogue,
    settings: QualitySettings,
    subdomain: Ints,
    column: Ints,
    prior_mean: Floats,
    prior_spread: Floats,
) -> None:
    """Mark outliers, duplicates and thinned rows, and warn of suspect ones. Collective.

    The arrays run along ``table``, which holds whole subdomains. Withheld rows face the outlier
    test too, since one sentinel would ruin their scores.
    """
    live = table.live()
    targets = [catalogue.targets.get(kind.variable or "") for kind in catalogue.kinds]
    assumed = np.array([target.assumed_error if target else 0.0 for target in targets])
    prior_spread = np.maximum(prior_spread, assumed[table.kind])
    if settings.outlier_threshold is not None:
        limit = settings.outlier_threshold
        far = outliers(table.value, table.error, prior_mean, prior_spread, limit)
        table.status[live & far] = Status.OUTLIER
    warn_of_gross_errors(world, table, catalogue, live, prior_mean, prior_spread)
    if settings.drop_duplicates is not False:
        repeats = _duplicates(table, catalogue)
        if settings.drop_duplicates:
            table.status[repeats] = Status.DUPLICATE
        else:
            warn_of_duplicates(world, table, catalogue, repeats)
    if settings.thinning is not None:
        size = (settings.thinning, settings.box_levels, settings.box_seconds)
        rows, first = boxes(table, catalogue, subdomain, column, *size)
        table.status[rows[~first]] = Status.THINNED


def merge(
    table: Table,
    catalogue: Catalogue,
    settings: QualitySettings,
    subdomain: Ints,
    column: Ints,
    apart: Ints | None = None,
) -> Merged:
    """What the analysis is to see: the used rows, or their superobservations. Not collective.

    One row of each box stays used and lends its position; the others are marked as merged. Rows
    with different numbers in ``apart`` are not averaged together.
    """
    if settings.superobservations is None:
        rows = np.flatnonzero(table.status == Status.USED)
        return Merged(table, rows, np.ones(len(rows), bool))
    size = (settings.superobservations, settings.box_levels, settings.box_seconds)
    rows, first = boxes(table, catalogue, subdomain, column, *size, apart)
    table.status[rows[~first]] = Status.MERGED
    return Merged(table, rows, first)


def _duplicates(table: Table, catalogue: Catalogue) -> Ints:
    """The used rows that repeat another, which is the one with the smallest error."""
    rows = np.flatnonzero(table.status == Status.USED)
    # One sort of a mixed key leaves few rows for the costly sort on every key.
    mixed = table.value[rows] + np.pi * table.x[rows] + np.e * table.y[rows]
    ordered = np.sort(mixed)
    rows = rows[np.isin(mixed, ordered[1:][ordered[1:] == ordered[:-1]])]
    names = [kind.variable for kind in catalogue.kinds]
    variable = np.array([names.index(name) for name in names], np.int64)[table.kind[rows]]
    keys = [variable, *(a[rows] for a in (table.y, table.x, table.level, table.time, table.value))]
    keys += state_rows(table, rows)
    order, first = runs(keys, [table.error[rows], table.index[rows]])
    return rows[order[~first]]


def note_idle_boxes(world: World, table: Table, settings: QualitySettings) -> None:
    """Warn of a box's height or duration where no row has a level or a time. Collective."""
    for key, values, what in (
        ("box_levels", table.level, "level"),
        ("box_seconds", table.time, "time"),
    ):
        if getattr(settings, key) and not world.reduce(int(not np.isnan(values).all()), "max"):
            log.warning("quality.%s has no effect, since no observation has a %s.", key, what)
