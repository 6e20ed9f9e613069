"""What became of the observations, and how well the prior and the analysis fit them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.observations.sets import ObservationSet
from hpcda.observations.table import ASSIMILATED, Kind, Status, Table
from hpcda.parallel.world import World

_SCORES = ("prior_bias", "prior_rms", "analysis_bias", "analysis_rms")
#: For each status: 0 if its rows are assimilated, 1 if they are withheld, and else -1.
_GROUP = np.array([0 if s in ASSIMILATED else 1 if s == Status.WITHHELD else -1 for s in Status])


def totals(world: World, table: Table) -> dict[str, Any]:
    """Counts over all ranks: read = used + rejected, and the rejected by status. Collective."""
    return named(world.reduce(np.bincount(table.status, minlength=len(Status)), "sum").tolist())


def explain(counts: Mapping[str, Any]) -> str:
    """The reasons in :func:`totals`, commonest first: "3 outside grid, 1 missing value"."""
    reasons = sorted(counts["status"].items(), key=lambda item: -item[1])
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in reasons)


@dataclass(frozen=True)
class Tally:
    """The sums behind each type's statistics, over all ranks. Those of cycles can be added."""

    #: (types, statuses): how many observations have each status.
    counts: Floats
    #: (types, 2, 10), for the assimilated observations and then the withheld ones. With d and a
    #: the observed value less the prior's and the analysis's mean, they are the numbers of known
    #: d, a and d·a, and the sums of d, a, d·a, d² and a². The last two are the sums
    #: of (d/σ)² and (a/σ)², where the analysis is known at the observation's own time.
    sums: Floats

    @classmethod
    def of(cls, world: World, observations: ObservationSet) -> "Tally":
        """The tally of a set whose prior and analysis have been recorded. Collective."""
        fit, status, kinds = observations.fit, observations.status, len(observations.kinds)
        terms = np.empty((len(status), 10))
        departures, squares = terms[:, 3:6], terms[:, 6:8]
        np.subtract(observations.value, fit["prior_mean"], out=departures[:, 0])
        np.subtract(observations.value, fit["analysis_mean"], out=departures[:, 1])
        terms[:, :2] = known = np.abs(departures[:, :2]) < 1e150  # not NaN, and can be squared
        rounding = np.abs(departures[:, :2]) < 1e-15 * np.abs(observations.value)[:, None]
        departures[:, :2][~known | rounding] = 0.0
        terms[:, 2], departures[:, 2] = known.all(axis=1), departures[:, 0] * departures[:, 1]
        np.square(departures[:, :2], out=squares)
        with np.errstate(all="ignore"):
            scaled = squares * (terms[:, 2] / np.square(observations.error))[:, None]
        terms[:, 8:] = np.where(scaled < 1e300, scaled, 0.0)
        terms[observations.earlier, 8:] = 0.0
        group = np.where(_GROUP[status] < 0, -1, 2 * observations.kind + _GROUP[status])
        cells = kinds * len(Status)
        counts = np.bincount(observations.kind * len(Status) + status, minlength=cells)
        total = world.sum(
            counts[None].astype(float), *(terms[group == n] for n in range(2 * kinds))
        )
        return cls(total[:cells].reshape(-1, len(Status)), total[cells:].reshape(-1, 2, 10))

    def __add__(self, earlier: "Tally") -> "Tally":
        """The earlier tally may come from a checkpoint that knew fewer types or statuses."""
        counts, sums = self.counts.copy(), self.sums.copy()
        counts[: len(earlier.counts), : earlier.counts.shape[1]] += earlier.counts
        sums[: len(earlier.sums)] += earlier.sums
        return Tally(counts, sums)

    def totals(self) -> dict[str, Any]:
        """The counts of all types together, as :func:`totals` gives them."""
        return named(self.counts.sum(axis=0).astype(np.int64).tolist())

    def warn_if_worse(self, kinds: Sequence[Kind], one_of_many: bool = False) -> bool:
        """Warn if the analysis fits its own observations worse than the prior did; say if so.

        Measured in their errors, a Kalman update cannot do that to all of them together, and
        does it to one type only if others contradict it. In ``one_of_many`` cycles, chance and a
        few observations can, so there the misfit must also be large.
        """
        count, before, after = self.sums[:, 0, [2, 8, 9]].T
        worse = (after > 2 * before) & (after > 4 * count + 25)
        if not one_of_many:
            worse |= (after > 1.2 * before) & (after > count)
            worse |= (after > before) & (after.sum() > 1.01 * before.sum() + 1e-6 * count.sum())
        worse &= after > 0.1 * count  # well within the errors, a change means nothing
        for number in np.flatnonzero(worse)[:3]:
            prior, analysis = np.sqrt(np.array([before[number], after[number]]) / count[number])
            log.warning(
                f"the analysis fits {kinds[number].name} worse than the prior did: the misfit has "
                f"grown from {prior:.3g} to {analysis:.3g} times the stated error. Look for "
                "observations that contradict these, for errors that are stated too small, and "
                "for a strongly nonlinear operator or transform."
            )
        return bool(worse.any())

    def by_type(self, kinds: Sequence[Kind], errors: bool = False) -> list[dict[str, Any]]:
        """Each type's counts, and its bias and RMS of observed minus prior and minus analysis.

        ``fit`` covers the assimilated rows, merged ones included, and ``withheld`` those that
        were only verified against. A score that no row gives is None. With ``errors``, each type
        also gets Desroziers' estimate of its error.
        """
        result = []
        for kind, counts, sums in zip(kinds, self.counts.astype(np.int64), self.sums, strict=True):
            entry = {"type": kind.name, "variable": kind.variable, **named(counts.tolist())}
            for number, name in enumerate(("fit", "withheld")):
                if count := int(counts[number == _GROUP].sum()):
                    entry[name] = {"count": count, **_scores(sums[number])}
            if errors:
                pairs, product = sums[0, 2], sums[0, 5]
                entry["error_estimate"] = math.sqrt(product / pairs) if product > 0 else None
            result.append(entry)
        return result


def warn_if_unmoved(types: Sequence[Mapping[str, Any]]) -> None:
    """Name the types of :meth:`Tally.by_type` that the analysis fits just as the prior did."""
    for entry in types:
        before, after = (entry.get("fit", {}).get(f"{s}_rms") for s in ("prior", "analysis"))
        if before and after and math.isclose(before, after, rel_tol=1e-6):
            log.warning(
                "the analysis has not moved toward %s. Its errors may be in other units than %s, "
                "the members may agree there, or the localization may reach no grid point.",
                *(entry["type"], entry["variable"]),
            )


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
    """:meth:`Tally.by_type` as a table. O-P is observed minus prior, and O-A minus analysis."""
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


def _scores(sums: Floats) -> dict[str, float | None]:
    count, total, squares = sums[0:2], sums[3:5], sums[6:8]
    with np.errstate(invalid="ignore"):
        scores = np.stack([total / count, np.sqrt(squares / count)], axis=1).ravel().tolist()
    return {k: v if np.isfinite(v) else None for k, v in zip(_SCORES, scores, strict=True)}


def _cells(scores: Mapping[str, Any]) -> list[str]:
    return ["-" if scores.get(key) is None else f"{scores[key]:.4g}" for key in _SCORES]
