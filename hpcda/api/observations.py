"""Observations that a caller gives as arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcda.api.arguments import reals
from hpcda.arrays import Array, Floats
from hpcda.errors import InputError
from hpcda.observations.table import Status, Table
from hpcda.parallel.world import World


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """Observations of an ensemble that is given as an array.

    Under MPI, give each observation on exactly one rank, wherever on the grid it lies. Every
    argument but ``predicted`` is one number for all p observations, or an array of shape (p,).
    A NaN rejects its observation.

    Parameters
    ----------
    value : array_like
        The observed values, in the ensemble's units.
    error : array_like
        The standard deviations of their errors, which are independent.
    x, y : array_like, optional
        The positions, in the grid's coordinates. With ``predicted`` and no localization they
        may be left out.
    row : array_like, optional
        The row of the ensemble that is interpolated to each position, if it has several rows.
    predicted : array_like, (p, members), optional
        Each member's value from your own observation operator, in place of that interpolation.
    level : array_like, optional
        The vertical coordinate, for vertical localization. The default is the level of ``row``.
    """

    value: ArrayLike
    error: ArrayLike
    x: ArrayLike | None = None
    y: ArrayLike | None = None
    row: ArrayLike | None = None
    predicted: ArrayLike | None = None
    level: ArrayLike | None = None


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
    arrays["predicted"] = np.broadcast_to(0.0, (count, members))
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


def as_table(world: World, own: dict[str, Array], levelled: bool, spherical: bool) -> Table:
    """The arrays of :func:`checked` as a table of one type. Collective.

    On a grid without levels, a row's number stands for its level, as it does in a file.
    """
    count, placed = len(own["value"]), np.isfinite(own["y"]) & np.isfinite(own["x"])
    reasons = {
        Status.MISSING_VALUE: ~np.isfinite(own["value"]),
        Status.MISSING_POSITION: ~placed | spherical & (np.abs(own["y"]) > 90),
        Status.MISSING_ERROR: ~np.isfinite(own["error"]),
        Status.MASKED: own["supplied"] & ~np.isfinite(own["predicted"]).all(axis=1),
    }
    extra = {"row": own["row"]}
    if world.reduce(int(own["supplied"].any()), "max"):
        extra["predicted"] = np.where(own["supplied"][:, None], own["predicted"], np.nan)
    return Table(
        index=world.offset(count) + np.arange(count),
        source=np.zeros(count, np.int64),
        line=np.arange(count),
        kind=np.zeros(count, np.int64),
        level=np.array(own["level" if levelled else "row"], np.float64),
        time=np.full(count, np.nan),
        status=np.select(list(reasons.values()), list(reasons), Status.USED).astype(np.int64),
        extra=extra,
        **{name: np.array(own[name]) for name in ("y", "x", "value", "error")},
    )
