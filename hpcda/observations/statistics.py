"""What became of the observations, and how well the prior and the analysis fit them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.observations.table import ASSIMILATED, Catalogue, Status, Table
from hpcda.parallel.world import World

_SCORES = ("prior_bias", "prior_rms", "analysis_bias", "analysis_rms")


def totals(world: World, table: Table) -> dict[str, Any]:
    """Counts over all ranks: read = used + rejected, and the rejected by status. Collective."""
    return named(world.reduce(np.bincount(table.status, minlength=len(Status)), "sum").tolist())


def explain(counts: Mapping[str, Any]) -> str:
    """The reasons in :func:`totals`, commonest first: "3 outside grid, 1 missing value"."""
    reasons = sorted(counts["status"].items(), key=lambda item: -item[1])
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in reasons)


def by_type(
    world: World, table: Table, catalogue: Catalogue, prior_mean: Floats, analysis_mean: Floats
) -> list[dict[str, Any]]:
    """Each type's counts, and its bias and RMS of observed minus prior and minus analysis.

    ``fit`` covers the assimilated rows, merged ones included, and ``withheld`` those that were
    only verified against. A score that no row gives is None. Collective.
    """
    shape = (len(catalogue.kinds), len(Status))
    local = np.bincount(table.kind * shape[1] + table.status, minlength=shape[0] * shape[1])
    counts = world.reduce(local, "sum").reshape(shape)
    result = []
    for number, kind in enumerate(catalogue.kinds):
        entry = {"type": kind.name, "variable": kind.variable, **named(counts[number].tolist())}
        for name, group in (("fit", list(ASSIMILATED)), ("withheld", [Status.WITHHELD])):
            if count := int(counts[number, group].sum()):
                rows = (table.kind == number) & np.isin(table.status, group)
                means = np.stack([prior_mean[rows], analysis_mean[rows]], axis=1)
                entry[name] = {"count": count, **_scores(world, table.value[rows, None] - means)}
        result.append(entry)
    return result


def warn_if_unmoved(types: Sequence[Mapping[str, Any]]) -> None:
    """Name the types of :func:`by_type` that the analysis fits just as the prior did."""
    for entry in types:
        before, after = (entry.get("fit", {}).get(f"{s}_rms") for s in ("prior", "analysis"))
        if before and after and math.isclose(before, after, rel_tol=1e-6):
            log.warning(
                "the analysis has not moved toward %s. Its errors may be in other units than %s, "
                "the members may agree there, or the localization may reach no grid point.",
                *(entry["type"], entry["variable"]),
            )


def add_error_estimates(
    world: World, types: list[dict[str, Any]], table: Table, prior: Floats, analysis: Floats
) -> None:
    """Add Desroziers' estimate of each type's error to :func:`by_type`. Collective."""
    product = (table.value - prior) * (table.value - analysis)
    used = np.isin(table.status, ASSIMILATED) & np.isfinite(product)
    for kind, entry in enumerate(types):
        variance = world.mean(product[used & (table.kind == kind)])
        entry["error_estimate"] = math.sqrt(variance) if variance > 0 else None


def withheld_error(types: Sequence[Mapping[str, Any]]) -> float:
    """The RMS of withheld observations minus the analysis; NaN if there are none.

    Several types may differ in units, so each is then taken relative to the prior's RMS.
    """
    fits = [each["withheld"] for each in types if each.get("withheld", {}).get("prior_rms")]
    errors = np.array([fit["analysis_rms"] for fit in fits], float)
    if len(fits) < 2:
        return float(errors[0]) if fits else math.nan
    errors /= [fit["prior_rms"] for fit in fits]
    return math.sqrt(np.average(errors**2, weights=[fit["count"] for fit in fits]))


def format_types(types: Sequence[Mapping[str, Any]]) -> str:
    """:func:`by_type` as a table. O-P is observed minus prior, and O-A minus analysis."""
    rows = [["type", "variable", "read", "used", "O-P bias", "O-P rms", "O-A bias", "O-A rms", ""]]
    for entry in types:
        counts = [entry["type"], entry["variable"] or "-", str(entry["read"]), str(entry["used"])]
        rows.append([*counts, *_cells(entry.get("fit", {})), explain(entry)])
        if withheld := entry.get("withheld"):
            rows.append(["  withheld", "", str(withheld["count"]), "", *_cells(withheld), ""])
    if any(row[-1] for row in rows):
        rows[0][-1] = "not used"
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(map("{:{}{}}".format, row, "<<>>>>>><", widths)).rstrip() for row in rows
    )


def named(counts: list[int]) -> dict[str, Any]:
    read, used = sum(counts), counts[Status.USED]
    status = {s.name.lower(): counts[s] for s in Status if s != Status.USED and counts[s]}
    return {"read": read, "used": used, "rejected": read - used, "status": status}


def _scores(world: World, departures: Floats) -> dict[str, float | None]:
    known = np.abs(departures) < 1e150  # false for NaN, and for what cannot be squared
    departures = np.where(known, departures, 0.0)
    count, total, squares = world.sum(np.hstack([known, departures, departures**2])).reshape(3, 2)
    with np.errstate(invalid="ignore"):
        scores = np.stack([total / count, np.sqrt(squares / count)], axis=1).ravel().tolist()
    return {k: v if np.isfinite(v) else None for k, v in zip(_SCORES, scores, strict=True)}


def _cells(scores: Mapping[str, Any]) -> list[str]:
    return ["-" if scores.get(key) is None else f"{scores[key]:.4g}" for key in _SCORES]
