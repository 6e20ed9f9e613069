"""Which observations are near enough to the members' date for a single analysis."""

from collections.abc import Sequence

import numpy as np

from hpcda.errors import log
from hpcda.experiment.sources import ObservationSettings
from hpcda.io.stores.dates import show
from hpcda.io.stores.ensemble import Ensemble
from hpcda.observations.table import Catalogue, Status, Table
from hpcda.parallel.world import World
from hpcda.schema import SettingError

#: Without a window, observations further than this from the members' date earn a warning.
FAR = 86400.0


def apply_time_windows(
    world: World,
    table: Table,
    catalogue: Catalogue,
    sources: Sequence[ObservationSettings],
    ensemble: Ensemble,
) -> None:
    """Reject the rows outside each table's ``time_window``, or warn of far ones. Collective."""
    numbers = np.array([kind.table for kind in catalogue.kinds], np.int64)[table.kind]
    date, calendar = ensemble.date, ensemble.fields[0].calendar
    for number, source in enumerate(sources):
        key, rows = f"observations.{number}.time_window", table.live() & (numbers == number)
        if date is None:
            if source.time_window:
                problem = "needs the members' date, and they have no single one."
                raise SettingError(key, f'{problem} Set ensemble.date, as "2024-01-31T06:00".')
            continue
        gap, undated = np.abs(table.time - date), rows & np.isnan(table.time)
        if source.time_window:
            count, lacking = world.reduce([rows.sum(), undated.sum()], "sum")
            if count and lacking == count:
                problem = f"cannot be applied, since no row of {source.file[0]} has a time."
                raise SettingError(
                    key, f"{problem} Name its column in columns.time, or remove this."
                )
            table.status[undated] = Status.MISSING_POSITION
            table.status[rows & (gap > source.window_seconds + 1e-3)] = Status.OUTSIDE_WINDOW
        elif not (source.predicted or _is_timed(catalogue, number)):
            far = rows & (gap > FAR)
            count, total = world.reduce([far.sum(), rows.sum()], "sum")
            if count:
                days = float(world.reduce(gap[far].max(initial=0), "max")) / 86400
                log.warning(
                    f"{count} of {total} rows of observations.{number} lie more than a day, and up "
                    f"to {days:,.1f} days, from the members' date of {show(date, calendar)}. They "
                    'are used all the same. To pick rows by time, set time_window, such as "3h".'
                )


def _is_timed(catalogue: Catalogue, number: int) -> bool:
    """Whether a table observes something that the members have at several times."""
    observed = (kind.variable for kind in catalogue.kinds if kind.table == number)
    return any(catalogue.targets[name].timed for name in observed if name)


def cycle_of(world: World, table: Table, ensemble: Ensemble) -> int:
    """The number that keys a single analysis's random draws, so that each date has its own.

    It comes from the members' date, or else from that of the first observation. Collective.
    """
    times = [field.times[0] for field in ensemble.fields if field.times is not None]
    known = [ensemble.date, *times] if ensemble.date is not None else times
    if not known:
        used = table.time[(table.status == Status.USED) & ~np.isnan(table.time)]
        known = [float(world.reduce(used.min(initial=np.inf), "min"))]
    return round(known[0]) % 2**31 if np.isfinite(known[0]) else 0
