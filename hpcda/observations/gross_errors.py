"""Warnings that name rows which are used, but look like mistakes."""

import numpy as np

from hpcda.arrays import Bools, Floats, Ints
from hpcda.errors import log
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.world import World

#: A distance from the prior, in sqrt(spread² + error²), that chance and a poor ensemble do not
#: explain. Real ensembles are too narrow by a factor of a few, so honest rows reach 10.
SUSPECT = 20.0
_SHOWN = 5
_ZERO_CELSIUS = 273.15
SENTINELS = [sign * n for sign in (1, -1) for n in (999, 999.9, 999.99, 9999, 9999.9, 99999)]


def _suspicious(
    value: Floats, error: Floats, mean: Floats, spread: Floats
) -> tuple[Bools, Bools, Floats]:
    """Which values are absurd, which look like Celsius, and each one's distance from the prior."""
    gap = np.abs(value - mean)
    with np.errstate(all="ignore"):
        distance = gap / np.hypot(spread, error)
    # A wide error must not hide a sentinel, or degrees Celsius taken for kelvin.
    celsius = (np.abs(gap - _ZERO_CELSIUS) < 30) & (np.minimum(value, mean) < 70)
    telling = (np.isin(value, SENTINELS) | celsius) & (gap > SUSPECT * spread)
    return (distance > SUSPECT) | telling & (distance > 4), celsius, distance


def warn_of_duplicates(world: World, table: Table, catalogue: Catalogue, rows: Ints) -> None:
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


def warn_of_gross_errors(
    world: World, table: Table, catalogue: Catalogue, live: Bools, mean: Floats, spread: Floats
) -> None:
    """Name rows that are absurdly far from the prior, by ``[[observations]]`` table."""
    far, celsius, distance = _suspicious(table.value, table.error, mean, spread)
    suspect = live & far
    if not world.reduce(int(suspect.any()), "max"):
        return
    tables = np.array([kind.table for kind in catalogue.kinds])
    sign = ":" if catalogue.files else " ="
    for number in np.unique(tables):
        within = live & (tables[table.kind] == number)
        rows = np.flatnonzero(suspect & within)
        kept = table.status[rows] != Status.OUTLIER
        # Interpolation toward a fill value gives a prior that dwarfs what is observed.
        filled = np.abs(mean[rows]) > 20 * np.abs(table.value[rows]) + SUSPECT * spread[rows]
        counts = [len(rows), within.sum(), kept.sum(), celsius[rows].sum(), filled.sum()]
        count, total, absorbed, offset, unmasked = world.reduce(counts, "sum")
        # A few rows that the user's own threshold has rejected need no more words.
        if not absorbed and 2 * count <= total:
            continue
        worst = rows[np.lexsort((table.index[rows], -distance[rows]))[:_SHOWN]]
        mine = [
            (
                -distance[i],
                table.index[i],
                f"\n  {catalogue.where(table.source[i], table.line[i])}{sign} "
                f"{table.value[i]:.6g} against a prior of {mean[i]:.6g}, "
                f"{distance[i]:.3g} standard deviations away",
            )
            for i in worst
        ]
        shown = sorted(item for part in world.collect(mine) for item in part)[:_SHOWN]
        variables = (kind.variable or "" for kind in catalogue.kinds if kind.table == number)
        targets = filter(None, map(catalogue.targets.get, variables))
        if whole := next((target.part_of for target in targets if target.part_of), None):
            advice = f"The variable is only part of {whole}: name what was measured as `quantity`."
        elif 2 * offset > count:
            advice = "They differ by about 273, as Celsius does from kelvin: set `units`."
        elif 2 * count > total:
            advice = "Check their units: `units`, where it is set, must name those of the file."
        else:
            advice = "List fill values in `missing_values`, or set quality.outlier_threshold."
        if 2 * unmasked > count >= 2 * offset:
            advice += " If the members hold a fill value there, set ensemble.missing_values."
        if not catalogue.files:
            advice = (
                'Check their units, make fill values NaN, or set quality={"outlier_threshold": 5}.'
            )
        fate = "are not rejected" if absorbed else "are rejected as outliers"
        log.warning(
            f"{count} of {total} rows of observations.{number} lie "
            f"suspiciously far from the prior and {fate}. {advice}"
            + "".join(text for *_, text in shown),
            extra={"category": RuntimeWarning},  # the Python API raises it as one
        )
