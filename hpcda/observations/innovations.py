"""Each type's observed minus prior against its expected size, and the likely cause of a mismatch.

If the members and the stated errors are right, an innovation's variance is the error's plus the
members'. A cause is found by undoing each of the usual mistakes, to see which one mends the fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.errors import InputError, log
from hpcda.observations.quantities import air
from hpcda.observations.sets import TableSet
from hpcda.observations.table import ASSIMILATED, Status, Target
from hpcda.parallel.world import World

#: A mismatch is gross if most rows lie further than this many expected sizes from the prior.
GROSS = 3.0
#: The rows that have been compared with the members.
_COMPARED = (*ASSIMILATED, Status.WITHHELD, Status.OUTLIER, Status.THINNED)
_UNITS = "Set `units` in their table, or ensemble.units if the members' are wrong."
#: Ratios between units, with the pairs that have them.
_FACTORS = {
    10: "between tenths and whole units",
    100: "between hPa and Pa, % and 1, or cm and m",
    1e3: "between g/kg and kg/kg, ppb and ppm, or mm and m",
    1e6: "between ppm and mol/mol",
    1e9: "between ppb and mol/mol",
    1e12: "between ppt and mol/mol",
    3386.39: "between inches of mercury and Pa",
}
_FACTORS_OF = {
    "wind": {1.94384: "between knots and m/s", 3.6: "between km/h and m/s"},
    "geopotential": {air.GRAVITY: "between a geopotential and its height"},
}


class _Rows(NamedTuple):
    """This rank's rows of one type."""

    value: Floats
    prior: Floats
    size: Floats  #: the expected size of the innovation
    level: Floats
    has_elevation: Bools


def compare_with_prior(
    world: World, observations: TableSet, same_time: bool = True
) -> dict[str, str]:
    """Describe each type of a set that has been screened, and warn of gross ones. Collective.

    Unless the prior is of the ``same_time``, only a mismatch with a known cause earns a warning.
    """
    table, catalogue, fit = observations.table, observations.catalogue, observations.fit
    compared = np.isin(table.status, _COMPARED) & (abs(table.value - fit["prior_mean"]) < 1e100)
    names, lines = [kind.name for kind in catalogue.kinds], {}
    for number, kind in enumerate(catalogue.kinds):
        own, target = compared & (table.kind == number), catalogue.targets.get(kind.variable or "")
        spread = np.maximum(fit["prior_spread"][own], target.assumed_error if target else 0.0)
        size = np.hypot(spread, table.error[own])
        extras = table.level[own], table.has("elevation")[own]
        rows = _Rows(table.value[own], fit["prior_mean"][own], size, *extras)
        if not (count := int(world.reduce(int(own.sum()), "sum"))):
            continue
        gap = rows.value - rows.prior
        bias, square, expected, far = _means(world, gap, gap**2, size**2, abs(gap) > GROSS * size)
        name = kind.name + f" (observations.{kind.table})" * (names.count(kind.name) > 1)
        units = f" {target.units}" if target and target.units not in (None, "1") else ""
        lines[name] = (
            f"bias {bias:.3g}, rms {square**0.5:.3g}, expected {expected**0.5:.3g}{units}, "
            f"in {count} row{'s' * (count > 1)}"
        )
        if far <= 0.5:
            continue
        cause = _known_cause(world, rows, target)
        if cause or same_time:
            log.warning(
                f"{name} does not fit the members: observed minus prior has an rms of "
                f"{square**0.5:.3g}{units}, where the errors and the spread explain "
                f"{expected**0.5:.3g}. {cause or _general_cause(world, rows, target)}"
            )
    return lines


def require_own_terms(world: World, observations: TableSet) -> None:
    """Refuse a screened type that is compared with part of a quantity, and misses it. Collective.

    No instrument measures such a variable, so only a fit shows that the values are in its terms.
    """
    table, catalogue, fit = observations.table, observations.catalogue, observations.fit
    for number, kind in enumerate(catalogue.kinds):
        target = catalogue.targets.get(kind.variable or "")
        if kind.insisted or not (target and target.part_of):
            continue
        own = np.isin(table.status, _COMPARED) & (table.kind == number)
        spread = np.maximum(fit["prior_spread"][own], target.assumed_error)
        gap = abs(table.value[own] - fit["prior_mean"][own])
        missed = gap > GROSS * np.hypot(spread, table.error[own])
        count, far = world.reduce([int(own.sum()), int(missed.sum())], "sum")
        if 2 * far > count:
            whole = target.part_of.partition(" ")[0]
            raise InputError(
                f"observations.{kind.table}: {far} of {count} rows of {kind.name} lie far from "
                f"{kind.variable}, which is only part of {target.part_of}, so they seem to measure "
                "something else. In place of `variable`, name what was measured, as in quantity = "
                f'"{air.T if whole == air.THETA else whole}", and give its `units`. If the values '
                "are in the model's own terms, set insist = true."
            )


def _means(world: World, *terms: Floats | Bools) -> list[float]:
    count, *sums = world.sum(np.column_stack([np.ones(len(terms[0])), *terms])).tolist()
    return [each / count for each in sums]


def _known_cause(world: World, rows: _Rows, target: Target | None) -> str | None:
    """The mistake whose undoing shrinks the misfit most, if it shrinks it enough."""
    if target and target.part_of:
        return (
            f"It is compared with a variable that is only part of {target.part_of}. Name what was "
            "measured as `quantity`."
        )
    with np.errstate(all="ignore"):
        causes, mended = zip(*_mistakes(rows, target), strict=True)
        # Logarithms, so that a few fill values do not decide.
        gaps = [np.nan_to_num((each - rows.prior) / rows.size, nan=1e9) for each in mended]
        gaps.append((rows.value - rows.prior) / rows.size)
        *after, before = np.exp(_means(world, *(np.log(np.hypot(1, each)) for each in gaps)))
    best = int(np.argmin(after))
    enough = after[best] < before / 20 or after[best] < min(GROSS, before / 2)
    return str(causes[best]) if enough else None


def _mistakes(rows: _Rows, target: Target | None) -> Iterator[tuple[str, Floats]]:
    """Each usual mistake, with the values as they would be without it."""
    value, quantity = rows.value, (target and target.quantity) or ""
    if "temperature" in quantity or not quantity:
        for offset in (273.15, -273.15):
            yield f"They differ by 273, as Celsius does from kelvin. {_UNITS}", value + offset
        for offset in (0, 273.15):
            yield f"The values look like Fahrenheit. {_UNITS}", (value - 32) / 1.8 + offset
    own = [factors for word, factors in _FACTORS_OF.items() if word in quantity]
    for factor, pair in (item for each in (_FACTORS, *own) for item in each.items()):
        for scale in (factor, 1 / factor):
            yield f"They differ by a factor of {factor:g}, as {pair}. {_UNITS}", value * scale
    sign = "The values have the opposite sign, as when winds are taken to blow the other way."
    yield sign if "wind" in quantity else "The values have the opposite sign.", -value
    pascals = {"Pa": 1, "hPa": 100}.get(target.level_units or "") if target else None
    if pascals and quantity in (air.T, air.THETA, ""):
        exner = (rows.level * pascals / 1e5) ** (2 / 7)
        for ratio in (exner, 1 / exner):
            yield (
                "They differ as potential temperature does from temperature. Name what was "
                "measured as `quantity`, and what is stored in ensemble.quantities.",
                value * ratio,
            )


def _general_cause(world: World, rows: _Rows, target: Target | None) -> str:
    """What the pattern of a mismatch suggests, where no conversion mends it."""
    quantity, gap = (target and target.quantity) or "", rows.value - rows.prior
    bias, level, elevated = _means(world, gap, rows.value, rows.has_elevation)
    values, priors = rows.value - level, rows.prior - (level - bias)
    centred = abs(gap - bias) > GROSS * rows.size
    scattered, product, *squares = _means(world, centred, values * priors, values**2, priors**2)
    at_ground = target is not None and target.level_kind is None
    sea_level = {"Pa": 101325, "hPa": 1013.25}.get(target.units or "", 0) if target else 0
    if at_ground and quantity in (air.PS, air.P) and bias > 0 and level > 0.985 * sea_level > 0:
        return (
            "The values look like pressures at sea level. If they are, write quantity = "
            f'"{air.SEA_LEVEL}"; if not, give each station\'s `elevation`.'
        )
    if at_ground and air.AT_STATION.get(quantity) and elevated < 0.5:
        return "The stations may lie above or below the model's terrain. Give their `elevation`."
    if scattered <= 0.5 and abs(bias) ** 2 > squares[0] + squares[1] - 2 * product:
        return (
            f"Most of it is a constant offset of {bias:.3g}. Look for another reference level, "
            "another quantity or another date, or for a bias in the model."
        )
    if product < 0.3 * (squares[0] * squares[1]) ** 0.5:
        return (
            "The values do not vary with the members' at all. Check their dates and their levels, "
            "and that longitude and latitude are not swapped."
        )
    return (
        "Their errors may be stated too small or in other units, or the members spread too little."
    )
