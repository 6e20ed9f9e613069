"""Checks of observations against the prior and against each other.

Every decision rests on the rows of one subdomain, taken in an order that their contents fix. So
neither the ranks nor the order of the rows in the files change it.
"""

from dataclasses import dataclass

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import log
from hpcda.observations.crowds import Merged, boxes, runs
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting

#: A distance from the prior, in sqrt(spread² + error²), that chance and a poor ensemble do not
#: explain. Real ensembles are too narrow by a factor of a few, so honest rows reach 10.
SUSPECT = 20.0
_SHOWN = 5
_ZERO_CELSIUS = 273.15
_SENTINELS = [sign * n for sign in (1, -1) for n in (999, 999.9, 999.99, 9999, 9999.9, 99999)]


@dataclass(frozen=True, kw_only=True)
class QualitySettings:
    """``[quality]``"""

    outlier_threshold: float | None = setting(
        "Reject values further than this from the prior mean, in sqrt(spread² + error²). "
        "Default: no such check.",
        None,
        above=0,
    )
    drop_duplicates: bool | None = setting(
        "Whether to use only one of the rows that repeat variable, place, time and value. "
        "Default: use them all, with a warning.",
        None,
    )
    thinning: float | None = setting(
        "Keep one observation of each type in each box this wide; 0 is a grid cell.",
        None,
        at_least=0,
    )
    superobservations: float | None = setting(
        "Average the observations of each type in each box this wide; 0 is a grid cell.",
        None,
        at_least=0,
    )
    box_levels: float | None = setting(
        "The height of those boxes, in the vertical coordinate's units. Default: only equal "
        "levels share a box.",
        None,
        above=0,
    )
    box_seconds: float | None = setting(
        "The duration of those boxes. Default: all times share a box.", None, above=0
    )

    def __post_init__(self) -> None:
        for key in ("box_levels", "box_seconds"):
            if getattr(self, key) and self.thinning is None and self.superobservations is None:
                raise SettingError(key, "has no effect without thinning or superobservations.")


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
    live = np.isin(table.status, (Status.USED, Status.WITHHELD))
    if settings.outlier_threshold is not None:
        limit = settings.outlier_threshold
        far = outliers(table.value, table.error, prior_mean, prior_spread, limit)
        table.status[live & far] = Status.OUTLIER
    _warn_of_suspects(world, table, catalogue, live, prior_mean, prior_spread)
    if settings.drop_duplicates is not False:
        repeats = _duplicates(table, catalogue)
        if settings.drop_duplicates:
            table.status[repeats] = Status.DUPLICATE
        else:
            _warn_of_duplicates(world, table, catalogue, repeats)
    if settings.thinning is not None:
        size = (settings.thinning, settings.box_levels, settings.box_seconds)
        rows, first = boxes(table, catalogue, subdomain, column, *size)
        table.status[rows[~first]] = Status.THINNED


def merge(
    table: Table, catalogue: Catalogue, settings: QualitySettings, subdomain: Ints, column: Ints
) -> Merged:
    """What the analysis is to see: the used rows, or their superobservations. Not collective.

    One row of each box stays used and lends its position; the others are marked as merged.
    """
    if settings.superobservations is None:
        rows = np.flatnonzero(table.status == Status.USED)
        return Merged(table, rows, np.ones(len(rows), bool))
    size = (settings.superobservations, settings.box_levels, settings.box_seconds)
    rows, first = boxes(table, catalogue, subdomain, column, *size)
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
    order, first = runs(keys, [table.error[rows], table.index[rows]])
    return rows[order[~first]]


def _warn_of_duplicates(world: World, table: Table, catalogue: Catalogue, rows: Ints) -> None:
    count = int(world.reduce(len(rows), "sum"))
    if count:
        first = rows[np.argsort(table.index[rows])[:_SHOWN]]
        mine = [(table.index[i], table.source[i], table.line[i]) for i in first]
        shown = sorted(item for part in world.collect(mine) for item in part)[:_SHOWN]
        lines = [line for _, source, line in shown if source == shown[0][1]]
        log.warning(
            f"Observations that repeat the variable, place, time and value of another count "
            f"again: {count} in all ({catalogue.where(shown[0][1], *lines)}). Set "
            "quality.drop_duplicates to true to use each once, or to false if they are meant."
        )


def _warn_of_suspects(
    world: World, table: Table, catalogue: Catalogue, live: Bools, mean: Floats, spread: Floats
) -> None:
    """Name rows that are absurdly far from the prior, by ``[[observations]]`` table."""
    with np.errstate(all="ignore"):
        distance = np.abs(table.value - mean) / np.hypot(spread, table.error)
    # A wide error must not hide a sentinel, or degrees Celsius taken for kelvin.
    gap = np.abs(table.value - mean)
    celsius = (np.abs(gap - _ZERO_CELSIUS) < 30) & (np.minimum(table.value, mean) < 70)
    telling = (np.isin(table.value, _SENTINELS) | celsius) & (gap > SUSPECT * spread)
    suspect = live & ((distance > SUSPECT) | telling & (distance > 4))
    if not world.reduce(int(suspect.any()), "max"):
        return
    tables = np.array([kind.table for kind in catalogue.kinds])
    for number in np.unique(tables):
        within = live & (tables[table.kind] == number)
        rows = np.flatnonzero(suspect & within)
        kept = table.status[rows] != Status.OUTLIER
        counts = [len(rows), within.sum(), kept.sum(), celsius[rows].sum()]
        count, total, absorbed, offset = world.reduce(counts, "sum")
        # A few rows that the user's own threshold has rejected need no more words.
        if not absorbed and 2 * count <= total:
            continue
        worst = rows[np.lexsort((table.index[rows], -distance[rows]))[:_SHOWN]]
        mine = [
            (
                -distance[i],
                table.index[i],
                f"\n  {catalogue.where(table.source[i], table.line[i])}: {table.value[i]:.6g} "
                f"against a prior of {mean[i]:.6g}, {distance[i]:.3g} standard deviations away",
            )
            for i in worst
        ]
        shown = sorted(item for part in world.collect(mine) for item in part)[:_SHOWN]
        if 2 * offset > count:
            advice = "They differ by about 273, as Celsius does from kelvin: set `units`."
        elif 2 * count > total:
            advice = "Check their units, and set `units` if they differ from the variable's."
        else:
            advice = "List fill values in `missing_values`, or set quality.outlier_threshold."
        fate = "are not rejected" if absorbed else "are rejected as outliers"
        log.warning(
            f"{count} of {total} observations of [[observations]] table {number + 1} lie "
            f"suspiciously far from the prior and {fate}. {advice}"
            + "".join(text for *_, text in shown)
        )
