"""Files of observations, read in pieces: exact sums for each type, and a sample of rows to draw."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.io.attributes import text
from hpcda.observations.table import ASSIMILATED, Status
from hpcda.report.folder import Folder, distinct, numbers

#: Rows that are read at once, and about how many are kept.
PIECE, SAMPLE = 1 << 18, 200_000
_LAYERS = 20
_VALUES = ("value", "error", "prior_mean", "prior_spread", "analysis_mean", "analysis_spread")
_PLACES = ("longitude", "latitude", "x", "y", "level", "time")


@dataclass(frozen=True)
class Fit:
    """Means over some rows. d = y − prior, a = y − analysis, e the error and s a spread.

    A mean of something that the file lacks is NaN.
    """

    count: int
    value: float
    error: float  #: e²
    prior_bias: float  #: d
    prior_square: float  #: d²
    analysis_bias: float  #: a
    analysis_square: float  #: a²
    product: float  #: d a, which is e² in a consistent analysis (Desroziers' relation)
    scaled_bias: float  #: d / e
    scaled_square: float  #: d² / e²
    scaled_residual: float  #: a² / e²
    scaled_spread: float  #: s² / e², of the prior
    chi_square: float  #: d² / (s² + e²)
    influence: float  #: s² / e² of the analysis, at most 1: the diagonal of H K
    narrowing: float  #: |prior s − analysis s| / e

    @property
    def is_ensemble(self) -> bool:
        """Whether the spread took part. A method of one state leaves it as it was."""
        return self.scaled_spread > 1e-18 and not self.narrowing < 1e-9

    @property
    def signal(self) -> float:
        """Degrees of freedom for signal, tr(H Pᵃ Hᵀ R⁻¹) with R taken as diagonal."""
        return self.count * self.influence if self.is_ensemble else math.nan


@dataclass(frozen=True)
class Kind:
    """One type of observation."""

    number: int
    name: str
    variable: str
    units: str
    statuses: dict[str, int]  #: the counts that are not zero
    fit: Fit | None
    withheld: Fit | None


class Departures:
    """The fit of each type in ``kinds``, and a ``sample`` that keeps rare types and statuses."""

    def __init__(self, folder: Folder, files: list[str]) -> None:
        self._folder, self._files = folder, files
        #: A run's file for each cycle; empty where one file holds all.
        self.windows = [] if files == ["observations.nc"] else files
        self.level_units, self.level_down, self.calendar = "", False, "standard"
        with folder.open(files[0]) as dataset:
            meanings = text(dataset["status"], "flag_meanings").split()
            self.statuses = [name.replace("_", " ") for name in meanings]
            self.files = [str(name) for name in dataset["file_name"][:]]
            self.spherical = "longitude" in dataset.variables
            titles, variables = distinct(dataset["type_name"][:]), dataset["type_variable"][:]
            names = list(zip(titles, variables, strict=True))
            shared = text(dataset["value"], "units")
            units = [shared or folder.units.get(variable, "") for variable in variables]
            if "type_units" in dataset.variables:
                units = [a or b for a, b in zip(dataset["type_units"][:], units, strict=True)]
        counts = self._counts(len(names))
        self.total = int(counts.sum())
        fits, withheld = self._scan(counts)
        self.kinds = [
            Kind(
                *(n, str(name), str(variable), units[n]),
                {status: int(c) for status, c in zip(self.statuses, counts[n], strict=True) if c},
                *(fits[n], withheld[n]),
            )
            for n, (name, variable) in enumerate(names)
            if counts[n].any()
        ]
        self.is_whole = len(self.sample["status"]) == self.total

    def commonest(self, most: int) -> list[Kind]:
        """The assimilated types with the most rows."""
        used = [kind for kind in self.kinds if kind.fit]
        return sorted(used, key=lambda kind: -kind.fit.count if kind.fit else 0)[:most]

    def assimilated(self, kind: Kind) -> dict[str, Array]:
        """The sample's assimilated rows of one type."""
        rows = (self.sample["type"] == kind.number) & np.isin(self.sample["status"], ASSIMILATED)
        return {name: column[rows] for name, column in self.sample.items()}

    def by_layer(self, edges: Mapping[int, Floats]) -> dict[int, Floats]:
        """Sums (6, layers, windows) over the assimilated rows of the types that have ``edges``.

        They are of 1, the level, d and d², and of 1 and a² where the analysis is known.
        """
        sums = {kind: np.zeros((6, len(own), len(self.windows))) for kind, own in edges.items()}
        for window, file in enumerate(self.windows):
            for piece in self._pieces("level", *_VALUES, files=[file]):
                d, a = (piece["value"] - piece[f"{s}_mean"] for s in ("prior", "analysis"))
                level, known = piece["level"], np.isfinite(a)
                terms = [np.ones(len(d)), level, d, d**2, known, np.where(known, a**2, 0)]
                used = np.isin(piece["status"], ASSIMILATED) & np.isfinite(level + d)
                for kind, own in edges.items():
                    rows = used & (piece["type"] == kind)
                    layer = np.searchsorted(own[1:], level[rows], side="right")
                    sums[kind][..., window] += [
                        np.bincount(layer, t[rows], len(own)) for t in terms
                    ]
        return sums

    def _pieces(self, *names: str, files: list[str] | None = None) -> Iterator[dict[str, Any]]:
        for file in files or self._files:
            with self._folder.open(file) as dataset:
                stored = dataset.variables
                self._note_axes(stored)
                for start in range(0, max(len(stored["status"]), 1), PIECE):
                    rows = slice(start, start + PIECE)
                    piece = {n: np.asarray(stored[n][rows], np.int64) for n in ("type", "status")}
                    unknown = np.full(len(piece["type"]), np.nan)
                    yield piece | {
                        n: numbers(stored[n][rows]) if n in stored else unknown for n in names
                    }

    def _note_axes(self, stored: dict[str, Any]) -> None:
        """Allow for a window's file that has no levels or times, since none of its rows has."""
        if "level" in stored:
            self.level_units = text(stored["level"], "units")
            self.level_down = text(stored["level"], "positive") == "down"
        if "time" in stored:
            self.calendar = text(stored["time"], "calendar") or "standard"

    def _counts(self, types: int) -> Array:
        counts = np.zeros((types, len(self.statuses)), np.int64)
        for piece in self._pieces():
            np.add.at(counts, (piece["type"], piece["status"]), 1)
        return counts

    def _scan(self, counts: Array) -> list[list[Fit | None]]:
        """The fit of each type's assimilated and withheld rows. Also fills the sample."""
        share = SAMPLE if self.total <= SAMPLE else SAMPLE / np.count_nonzero(counts)
        chance, random = share / np.maximum(counts, 1), np.random.default_rng(0)
        sums: list[Any] = [0.0, 0.0]
        kept = []
        for piece in self._pieces(*_VALUES, *_PLACES, "file"):
            kind, status, terms = piece["type"], piece["status"], _terms(piece)
            for n, group in enumerate((ASSIMILATED, (Status.WITHHELD,))):
                rows = np.isin(status, group) & np.isfinite(terms[3])
                sums[n] += np.array([np.bincount(kind[rows], t[rows], len(counts)) for t in terms])
            rows = random.random(len(kind)) < chance[kind, status]
            kept.append({name: column[rows] for name, column in piece.items()})
        self.sample = {name: np.concatenate([part[name] for part in kept]) for name in kept[0]}
        return [
            [Fit(int(t[0]), *(t[1:] / t[0]).tolist()) if t[0] else None for t in each.T]
            for each in sums
        ]


def layer_edges(levels: Floats) -> Floats:
    """Each level if there are few, and otherwise where each layer of equal count begins."""
    edges = np.unique(levels)
    if len(edges) > min(_LAYERS, max(len(levels) // 3, 4)):
        count = int(np.clip(math.sqrt(len(levels)) / 1.5, 2, _LAYERS))
        edges = np.unique(np.quantile(levels, np.arange(count) / count, method="lower"))
    return edges


def _terms(piece: dict[str, Floats]) -> list[Floats]:
    """Each row's term of the means in :class:`Fit`, in that order."""
    value, error, prior, before, analysis, after = (piece[name] for name in _VALUES)
    with np.errstate(all="ignore"):
        d, a = value - prior, value - analysis
        return [
            *(np.ones(len(d)), value, error**2, d, d**2, a, a**2, d * a),
            *(d / error, (d / error) ** 2, (a / error) ** 2, (before / error) ** 2),
            d**2 / (before**2 + error**2),
            *(np.minimum((after / error) ** 2, 1), np.abs(before - after) / error),
        ]
