"""Each type's impact on the next forecast's error, by the ensemble (Kalnay et al., 2012).

An analysis moves the forecast of a later observation by δ = f·w. Here f holds the anomalies of the
members' forecasts of it, and w is a sum over the assimilated observations near it:

    w = Σ taper · Yᵃ d / ((N − 1) σ²)          Yᵃ: analysis anomalies, d: innovation

Each type owns a part δₖ of that sum. With the forecast's error e, the error without the analysis
would have been e − δ, so the type changes the squared error by δₖ (2e − δ).
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcda._kernels import local
from hpcda._kernels.rows import moments
from hpcda.analysis.filters import Letkf
from hpcda.analysis.local.update import LocalAnalysis
from hpcda.analysis.localization import LocalizationSettings, is_disjoint
from hpcda.analysis.rotation import RotationSettings
from hpcda.arrays import Array, Floats
from hpcda.assimilate import Result
from hpcda.config.method import FILTERS, Choice
from hpcda.grids.slab import Layout
from hpcda.io.output import writing
from hpcda.observations.block import PER_COLUMN, Network, Observed
from hpcda.observations.sets import TableSet
from hpcda.schema import SettingError

#: Among a checkpoint's files, the folder of the last analysis's observations.
KEPT = ".impact/"


def require_impact(choice: Choice) -> None:
    """Refuse a method whose members do not show the gain that it used."""
    if not choice.cls.is_filter:
        raise SettingError("cycling.impact", f"cannot go with method {choice.name!r}. {FILTERS}")
    if choice.inflation.relaxes and not _is_symmetric(choice):
        raise SettingError(
            "cycling.impact",
            "would be far too large with relaxed members, unless the method is letkf without "
            "analysis.rotate. Choose that, or another kind of inflation.",
        )


class Impact:
    """Call :meth:`verify` and then :meth:`keep` after each analysis. All of it is collective."""

    def __init__(self, choice: Choice, layouts: list[Layout], members: int, kinds: int) -> None:
        self._layout, self._kinds = layouts[0], kinds
        self._symmetric, self._inflation = _is_symmetric(choice), choice.inflation
        settings = choice.settings(LocalizationSettings)
        most = getattr(settings, "max_observations", None)
        self._local = LocalAnalysis(
            "letkf", members, layouts, settings, is_disjoint(choice), max_observations=most
        )
        #: This rank's observations in the last analysis: their network, "rows" and "kind".
        self._kept: dict[str, Array] = {}

    def keep(self, observations: TableSet, result: Result) -> None:
        """Remember the analysis that has just been made."""
        assert result.outcome.seen is not None
        seen, factor = result.outcome.seen
        if not self._symmetric:
            fitted = observations.screened(result.fitted)
            shift = moments(result.observed.predicted)[0] - moments(fitted)[0]
            predicted, value = fitted + shift[:, None], result.observed.value
            seen, factor = dataclasses.replace(seen, predicted=predicted, value=value), 1.0
        seen = seen.whitened()
        rows = local.observation_rows(seen.predicted, seen.value, seen.network.error, None, factor)
        kind = observations.kind[observations.passed]
        self._kept = {**vars(seen.network), "rows": rows, "kind": kind}

    def verify(self, later: Observed) -> Floats:
        """Each type's change in the mean of (error / σ)² at the next window's observations."""
        kept, world, own = self._kept, self._layout.decomposition.world, later.network
        network = Network(*(kept[each.name] for each in dataclasses.fields(Network)))
        kind = self._local.neighbourhood(network).share(kept["kind"])
        mean = moments(later.predicted)[0]
        anomalies = (later.predicted - mean[:, None]) / own.error[:, None]
        moves = np.zeros((len(own), self._kinds))
        places = self._local.at_places(
            network, kept["rows"], own.key // PER_COLUMN, own.level, own.row_class
        )
        for here, near, y, d in places:
            sums = y.T @ (d[:, None] * (kind[near, None] == np.arange(self._kinds)))
            forecast = anomalies[here]
            moves[here] = self._moves(forecast, y, sums) if self._symmetric else forecast @ sums
        error = (mean - later.value) / own.error
        terms = moves * (2 * error - moves.sum(axis=1))[:, None]
        count, *totals = world.sum(np.column_stack([np.ones(len(own)), terms]))
        return np.array(totals) / (count or np.nan)

    def saved(self, folder: Path) -> dict[str, Path]:
        """Write what is kept, for a checkpoint."""
        world = self._layout.decomposition.world
        paths = [folder / f"impact-{rank}.npz" for rank in range(world.size)]
        with world.together(), writing(folder):
            folder.mkdir(exist_ok=True)
            paths[world.rank].unlink(missing_ok=True)  # an earlier checkpoint has a link to it
            np.savez(paths[world.rank], **self._kept)  # type: ignore[arg-type]
        return {KEPT + path.name: path for path in paths}

    def restore(self, files: Mapping[str, Path]) -> None:
        """Take this rank's subdomains from the files of any number of ranks."""
        parts = []
        for path in files.values():
            with np.load(path, allow_pickle=False) as arrays:
                mine = np.isin(arrays["subdomain"], self._layout.decomposition.subdomains)
                parts.append({name: arrays[name][mine] for name in arrays})
        kept = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        order = np.lexsort((kept["key"], kept["subdomain"]))
        self._kept = {name: values[order] for name, values in kept.items()}

    def _moves(self, forecast: Floats, y: Floats, sums: Floats) -> Floats:
        """δ for letkf, from the forecasts' anomalies and the sums Yᵀd of the prior's anomalies.

        With W = (I + YᵀY)^-½, the analysis moved the mean by W² Yᵀd in terms of the prior's
        anomalies, and turned those into the members by W and the relaxation, which are undone here.
        Working from the prior also serves observations that were made before the analysis time.
        """
        values, vectors = np.linalg.eigh(y.T @ y)
        values, share = np.maximum(values, 0.0), self._inflation.relax_perturbations
        prior = forecast @ vectors / ((1 - share) / np.sqrt(1 + values) + share)
        before, after = (np.linalg.norm(each, axis=1, keepdims=True) for each in (prior, forecast))
        ratio = np.divide(before, after, out=np.ones_like(after), where=after > 0)
        prior /= 1 + self._inflation.relax_spread * (ratio - 1)
        return np.asarray(prior @ (vectors.T @ sums / (1 + values)[:, None]))


def _is_symmetric(choice: Choice) -> bool:
    """Whether the members come from the symmetric square root, which the prior alone gives."""
    rotation = choice.optional(RotationSettings)
    return choice.cls is Letkf and not (rotation and rotation.rotate)
