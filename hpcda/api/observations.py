"""Observations in memory: checked, sent to their subdomains and screened."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcda._kernels import rows as kernels
from hpcda.api.arguments import reals
from hpcda.arrays import Array, Floats, Ints
from hpcda.errors import InputError
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed, arrange
from hpcda.observations.gross_errors import suspicious
from hpcda.observations.quality import outliers
from hpcda.observations.sampler import ObservationOperator, Sampler, places_of
from hpcda.observations.table import Status
from hpcda.parallel.route import Route


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """This rank's share of p observations, wherever on the grid they lie. Give each on one rank.

    All but ``predicted`` are (p,), or one number for all. A NaN rejects its observation.
    """

    value: ArrayLike
    #: The standard deviation of the error.
    error: ArrayLike
    #: In the grid's coordinates. With ``predicted`` and no localization they may be left out.
    x: ArrayLike | None = None
    y: ArrayLike | None = None
    #: The row of the ensemble that is interpolated to x and y, if it has several.
    row: ArrayLike | None = None
    #: (p, members), from your own operator, in place of that interpolation.
    predicted: ArrayLike | None = None
    #: For vertical localization. Default: the level of ``row``.
    level: ArrayLike | None = None


class Fate(NamedTuple):
    """What became of a rank's own observations, in its order."""

    status: Ints
    prior_mean: Floats
    prior_spread: Floats


def checked(
    given: Observations | None, rows: int, members: int, levels: Floats | None, needs: set[str]
) -> dict[str, Array]:
    """Full arrays by name. ``needs`` holds the coordinates that the analysis cannot do without."""
    given = Observations(value=[], error=1.0) if given is None else given
    if not isinstance(given, Observations):
        raise InputError(f"observations must be hpcda.Observations, not {type(given).__name__}.")
    value = np.atleast_1d(reals("Observations.value", given.value))
    count = len(value)
    arrays: dict[str, Array] = {}
    defaults = {"value": np.nan, "error": np.nan, "x": 0.0, "y": 0.0, "row": 0, "level": np.nan}
    for name, default in defaults.items():
        array = getattr(given, name)
        if array is None and name in needs and count:
            raise InputError(f"Observations.{name} is missing. Give each observation's.")
        array = reals(f"Observations.{name}", default if array is None else array)
        if array.shape not in ((), (count,)):
            raise InputError(
                f"Observations.{name} must have the shape ({count},), not {array.shape}."
            )
        arrays[name] = np.broadcast_to(array, count)
    for i in np.flatnonzero((arrays["error"] <= 0) & np.isfinite(value)):
        raise InputError(
            f"Observations.error[{i}] is {arrays['error'][i]:g}, but a standard deviation must be "
            "above zero. Correct it, or make it NaN to leave the observation out."
        )
    for i in np.flatnonzero(~np.isin(arrays["row"], np.arange(rows))):
        raise InputError(
            f"Observations.row[{i}] is {arrays['row'][i]:g}, but the ensemble's rows are 0 to "
            f"{rows - 1}."
        )
    arrays["row"] = arrays["row"].astype(np.int64)
    if given.level is not None and levels is None:
        raise InputError("Observations.level has no effect, since the grid has no levels.")
    if given.level is None and levels is not None and (given.row is not None or rows == 1):
        arrays["level"] = levels[arrays["row"]]
    arrays["supplied"] = np.full(count, given.predicted is not None)
    arrays["predicted"] = np.zeros((count, members))
    if given.predicted is None:
        if given.row is None and rows > 1 and count:
            raise InputError(
                f"Observations.row is missing. Say which of the ensemble's {rows} rows each "
                "observes, or give predicted."
            )
    elif count:
        arrays["predicted"] = reals("Observations.predicted", given.predicted)
        if (shape := arrays["predicted"].shape) != (count, members):
            raise InputError(
                f"Observations.predicted must be (observations, members), {(count, members)}, "
                f"not {shape}."
            )
    return arrays


def observe(
    own: dict[str, Array], slab: Slab, threshold: float | None, assumed: float
) -> tuple[Observed, Fate]:
    """The block of this rank's subdomains, and the fate of ``own``. Collective.

    ``assumed`` is the least spread that checks of the observations allow the prior.
    """
    grid, decomposition = slab.layout.grid, slab.layout.decomposition
    world, (_, _, rows, members) = decomposition.world, slab.values.shape
    status, placed = _placed(own, slab)
    live = np.flatnonzero(status == Status.USED)
    route = Route(world, decomposition.owner(placed["column"][live]), live)
    here = {name: route.send(array) for name, array in (own | placed).items()}

    sampled, predicted = np.flatnonzero(~here["supplied"]), here["predicted"]
    entries = here["columns"][sampled] * rows + here["row"][sampled, None]
    sampler = Sampler(decomposition, rows, entries, here["weights"][sampled])
    predicted[sampled] = sampler(slab.values)
    mean, variance = kernels.moments(predicted)
    spread = np.sqrt(variance)
    verdict = np.where(np.isfinite(predicted).all(axis=1), Status.USED, Status.MASKED)
    if threshold is not None:
        far = outliers(here["value"], here["error"], mean, np.maximum(spread, assumed), threshold)
        verdict[far & (verdict == Status.USED)] = Status.OUTLIER

    used, subdomain = np.flatnonzero(verdict == Status.USED), decomposition.tiling.subdomain
    column = here["column"]
    # Only what an observation says orders it, so neither its rank nor its place there matters.
    ties = [*(here[name] for name in ("row", "value", "error", "y", "x", "level")), mean, spread]
    ties.append(predicted[:, 0])
    order, key = arrange(subdomain(column[used]), column[used], *(tie[used] for tie in ties))
    used = used[order]
    network = Network(
        subdomain=subdomain(column[used]),
        key=key,
        position=grid.metric.embed(here["y"][used], here["x"][used]),
        level=here["level"][used],
        error=here["error"][used],
        error_scale=np.zeros(len(used)),
        group=here["row"][used],
    )
    operators = [ObservationOperator(sampler, places_of(used, len(column))[sampled])]
    observed = Observed(
        network, here["value"][used], predicted[used].reshape(-1, members), operators
    )

    fate = Fate(status, np.full(len(status), np.nan), np.full(len(status), np.nan))
    for answer, found in zip(fate, (verdict, mean, spread), strict=True):
        answer[live] = route.reply(found)
    return observed, fate


def warn_of_far_values(own: dict[str, Array], fate: Fate, assumed: float) -> None:
    """Each rank speaks of its own observations."""
    spread = np.maximum(fate.prior_spread, assumed)
    far, _, distance = suspicious(own["value"], own["error"], fate.prior_mean, spread)
    if len(rows := np.flatnonzero(far & (fate.status == Status.USED))):
        worst = rows[np.argmax(distance[rows])]
        warnings.warn(
            f"{len(rows)} observations lie suspiciously far from the prior and are used, such as "
            f"value[{worst}] = {own['value'][worst]:g} against {fate.prior_mean[worst]:g}. Check "
            'their units, make fill values NaN, or set quality={"outlier_threshold": 5}.',
            RuntimeWarning,
            stacklevel=3,
        )


def _placed(own: dict[str, Array], slab: Slab) -> tuple[Ints, dict[str, Array]]:
    """Each observation's status so far, its nearest column and those it is interpolated from."""
    grid, count = slab.layout.grid, len(own["value"])
    known = np.isfinite(own["y"]) & np.isfinite(own["x"])
    if grid.metric.spherical:
        known &= np.abs(own["y"]) <= 90
    found = grid.locate(own["y"][known], own["x"][known])
    inside = np.zeros(count, bool)
    inside[known] = found.inside
    reasons = {
        Status.MISSING_VALUE: ~np.isfinite(own["value"]),
        Status.MISSING_POSITION: ~known,
        Status.MISSING_ERROR: ~np.isfinite(own["error"]),
        Status.OUTSIDE_GRID: ~inside,
    }
    placed: dict[str, Array] = {}
    for name, values in zip(("column", "columns", "weights"), found[1:], strict=True):
        placed[name] = np.zeros((count, *values.shape[1:]), values.dtype)
        placed[name][known] = values
    return np.select(list(reasons.values()), list(reasons), Status.USED).astype(np.int64), placed
