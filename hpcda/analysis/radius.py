"""``radius = "auto"``: the localization radius with which the members best recover one another.

At a sample of sites, each member in turn plays the truth. The others analyse it with the real
network and its errors, and the radius with the least mean squared error wins. A local analysis is a
ridge regression over the members, so all N of these errors come from one matrix inverse. The
observed values play no part.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hpcda._kernels import dispatch, local
from hpcda.analysis.local.neighbours import Extents, Neighbourhood
from hpcda.analysis.local.sites import Sites, tiles_of
from hpcda.analysis.local.stride import StrideSettings
from hpcda.analysis.localization import LocalizationSettings, LocalSettings, is_disjoint
from hpcda.analysis.protocol import Setup
from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Slab
from hpcda.observations.block import Network, Observed
from hpcda.schema import SettingError

#: The name in ``Method.notes`` of log₂ of the radius, and of the analyses that it rests on.
NOTE = "radius"

#: Candidates are this far apart in log₂, and the result is a multiple of ``_FINEST``.
_STEP, _FINEST = 0.5, 1 / 16
#: The sites with observations in reach that a first search wants. A later cycle wants one for
#: every ``_COLUMNS_PER_SITE`` columns within these bounds, and moves the further the more it has.
_FIRST_SITES, _FEWEST_SITES, _COLUMNS_PER_SITE = 192, 8, 32
#: Added to log₂ of the radius from the second analysis on. A short radius disturbs the next
#: forecast, which one analysis cannot see: Lorenz-96 with 8 members loses 10% without it.
_IN_CYCLING = 0.5
#: It gives up after looking at this many times as many.
_PATIENCE = 16
#: A site's error counts as at most this many of its variances, lest one odd member decide.
_LARGEST_ERROR = 4.0
#: Multiples of these, modulo 1, fill a hypercube evenly: 1 / φᵏ, where φ⁵ = φ + 1.
_STRIDES = 1.1673039782614187 ** -np.arange(1, 5)


class AutomaticRadius:
    """Searches in the first analysis, and follows in later ones. All of it is collective."""

    def __init__(self, setup: Setup, notes: dict[str, Floats]) -> None:
        if setup.members < 4:
            problem = f'is "auto", which needs 4 members, and there are {setup.members}.'
            raise SettingError("localization.radius", f"{problem} Give a number.")
        if (setup.optional(StrideSettings) or StrideSettings()).stride > 1:
            raise SettingError(
                "analysis.stride",
                'needs a fixed radius. Run once without it, and replace "auto" by the '
                "localization_radius of that summary.",
            )
        self._settings = setup.settings(LocalizationSettings)
        self._notes, self._world = notes, setup.world
        self._layout, self._disjoint = setup.layouts[0], is_disjoint(setup)
        self._extents = None if self._disjoint else Extents(setup.layouts)
        limited = setup.optional(LocalSettings)
        self._most = (limited.max_observations or 0) if limited else 0
        self._limits = self._range()
        sites = math.prod(self._layout.grid.shape) // _COLUMNS_PER_SITE
        self._sites = min(max(sites, _FEWEST_SITES), _FIRST_SITES)
        notes[NOTE] = np.array([self._limits[0] + 3 * _STEP, 0.0])

    def apply(self, slabs: Sequence[Slab], observed: Observed) -> dict[str, float]:
        """Choose the radius, and give it to the observations that have none of their own."""
        best, count = self._notes[NOTE].tolist()
        if self._world.reduce(int(np.isnan(observed.network.radius).any()), "max"):
            slabs = [slab for slab in slabs if not slab.layout.parameters]
            white = observed.whitened()
            rows = local.observation_rows(
                white.predicted, white.value, white.network.error, None, 1.0
            )
            if count:
                logs = best + _STEP * np.arange(-1, 2)
                errors = self._errors(slabs, white.network, rows, logs, self._sites, int(count))
                best += (_lowest(logs, errors) - best) * max(
                    1 / (count + 3), self._sites / _FIRST_SITES
                )
            else:
                best = self._search(slabs, white.network, rows, best)
            best = float(np.clip(best, *self._limits))
            self._notes[NOTE] = np.array([best, count + 1])
        best += _IN_CYCLING if count else 0
        radius = float(f"{2 ** (round(best / _FINEST) * _FINEST):.3g}")
        observed.network = _with_radius(observed.network, radius)
        return {"localization_radius": radius}

    def _range(self) -> tuple[float, float]:
        """log₂ of the shortest and longest radius: 1.5 mean grid steps, and 4 domains."""
        grid, (ny, nx) = self._layout.grid, self._layout.grid.shape
        columns = np.unique(np.linspace(0, ny * nx - 1, 257).astype(np.int64))
        position = grid.metric.embed(*grid.coordinates(columns))
        across = float(np.nanmax(grid.metric.distance(position[:, None], position))) or 1.0
        beside = grid.metric.embed(*grid.coordinates(np.maximum(columns - 1, 0)))
        step = float(np.nanmedian(grid.metric.distance(position, beside)))
        # In a list of points, neighbours in the list need not be neighbours on the ground.
        step = min(step or across, across / math.sqrt(ny * nx))
        return math.log2(1.5 * step), math.log2(4 * across)

    def _search(self, slabs: Sequence[Slab], network: Network, rows: Floats, start: float) -> float:
        """Go up from ``start`` until the error rises, then look closely around the lowest."""
        offsets = _STEP * np.arange(-2, 3)
        while True:
            errors = self._errors(slabs, network, rows, start + offsets, _FIRST_SITES // 4, 0)
            if errors[-1] > errors.min() or start + offsets[-1] >= self._limits[1]:
                break
            start += 3 * _STEP
        logs = start + offsets[len(errors) - 1 - np.argmin(errors[::-1])] + offsets
        return _lowest(logs, self._errors(slabs, network, rows, logs, _FIRST_SITES, 0))

    def _errors(
        self,
        slabs: Sequence[Slab],
        network: Network,
        rows: Floats,
        logs: Floats,
        wanted: int,
        turn: int,
    ) -> Floats:
        """For each of the radii 2 ** ``logs``, the summed error at about ``wanted`` sites.

        Each ``turn`` has other sites.
        """
        settings, isa = self._settings, dispatch.chosen()
        chords = [(2**each, self._layout.grid.metric.chord(2**each)) for each in logs.tolist()]
        reaches = [
            local.Reach(
                (settings.across[0], radius),
                settings.upward,
                chord,
                self._disjoint,
                self._most,
                isa,
            )
            for radius, chord in chords
        ]
        near = Neighbourhood(network, self._layout, self._extents, chords[-1][1])
        rows, totals = near.share(rows), np.zeros(len(logs) + 1)
        for first in range(0, _PATIENCE * wanted, wanted):
            found = [np.zeros(len(totals))]
            for sites, x in _sample(slabs, turn * wanted + first + np.arange(wanted)):
                seen = [reach.of_tile(sites, 0, near.index, rows)[0] for reach in reaches]
                if len(seen[-1][0]):
                    errors = [
                        left_out_error(x, local.split_rows(rows[which], len(x))[0], tapers[:, 0])
                        for which, tapers in seen
                    ]
                    found.append(np.append(np.fmin(errors, _LARGEST_ERROR), 1))
            # Rounded, so that the last bits of BLAS do not reach the analysis.
            totals += self._world.sum(np.round(found, 6))
            if totals[-1] >= 0.75 * wanted:
                break
        return totals[:-1]


def left_out_error(x: Floats, Y: Floats, taper: Floats) -> float:
    """The expected squared error of the analysis mean, if one member is the truth and is left out.

    ``x`` (N,) holds the anomalies of one value. ``Y`` (p, N) is scaled as in ``reference``, but not
    yet by the ``taper`` (p,). The result is the mean over the members.
    """
    N = len(x)
    Y = Y * np.sqrt(taper)[:, None]
    matrix = Y.T @ Y
    stiff = matrix.trace()
    if not stiff < 1e12:
        return math.nan
    # (I + YᵀY)⁻¹ without its part along the mean, which is made small first to keep the digits.
    A = np.linalg.inv(np.eye(N) + matrix + stiff / N) - 1 / (N * (1 + stiff))
    missed = A @ x / A.diagonal()
    gains = Y @ (A @ (x[:, None] - np.diag(missed)))  # (p, N): column i is without member i
    return float(missed @ missed + taper @ np.square(gains).sum(axis=1) / (N - 1)) / N


def _sample(slabs: Sequence[Slab], numbers: Ints) -> list[tuple[Sites, Floats]]:
    """Of the values with these numbers in an even sequence, this rank's: site and anomalies."""
    found, points = [], (0.5 + numbers[:, None] * _STRIDES) % 1
    for number, slab in enumerate(slabs):
        layout, depth = slab.layout, slab.values.shape[2]
        own = points[(points[:, 3] * len(slabs)).astype(int) == number, :3]
        y, x, row = (own * (*layout.grid.shape, depth)).astype(np.int64).T
        columns = y * layout.grid.shape[1] + x
        held = layout.decomposition.holds(columns)
        for column, k in zip(layout.decomposition.local(columns[held]), row[held], strict=True):
            members = slab.entries[column * depth + k]
            if not (np.isfinite(members).all() and members.min() < members.max()):
                continue
            levels, classes = layout.levels, layout.row_classes
            level = np.nan if levels is None else levels[column if len(levels) > 1 else 0, k]
            site = Sites(
                tiles_of(1, 1),
                layout.positions[column : column + 1],
                layout.subdomain[column : column + 1],
                np.zeros(1, np.int64),
                np.arange(2),
                np.full((1, 1), level, np.float64),
                np.full(1, -1 if classes is None else classes[k]),
            )
            found.append((site, (members - members.mean()) / members.std(ddof=1)))
    return found


def _lowest(logs: Floats, errors: Floats) -> float:
    """Where the errors are least, by a parabola through the lowest and its neighbours."""
    if errors.min() == errors.max():
        return float(logs.mean())
    k = int(np.clip(np.argmin(errors), 1, len(logs) - 2))
    left, middle, right = errors[k - 1 : k + 2]
    slope, bend = (right - left) / 2, left - 2 * middle + right
    shift = -slope / bend if bend > abs(slope) else -np.sign(slope)
    return float(logs[k] + _STEP * shift)


def _with_radius(network: Network, radius: float) -> Network:
    own = network.radius
    return dataclasses.replace(network, radius=np.where(np.isnan(own), radius, own))
