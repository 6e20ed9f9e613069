"""A gas in one layer of air on the sphere: ∂q/∂t + u·∇q = κ∇²q − q/τ.

The layer holds the same mass of air everywhere and always, so it moves with the non-divergent
part of the wind. Finite volumes with limited slopes then conserve the gas to rounding, keep a
uniform field uniform, and make no new extremes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.io.maps import Map, MapSettings
from hpcda.models.atmosphere import Atmosphere, LayerSettings
from hpcda.models.sweeps import Advector, Diffuser
from hpcda.models.winds import YEAR, Timeline, flows, stream_function
from hpcda.parallel.gather import by_column
from hpcda.parallel.random import Random
from hpcda.schema import SettingError, setting

#: In m s⁻¹. A faster wind is a fill value, or has the wrong units.
_FASTEST_WIND = 300.0
#: How many records are cached, since a smoother goes through each window several times.
_CACHED_RECORDS = 64


@dataclass(frozen=True, kw_only=True)
class TransportSettings(LayerSettings):
    """``[model]`` with ``name = "transport"``"""

    u: MapSettings = setting('The eastward wind, as { file = "u.nc", variable = "u" }.')
    v: MapSettings = setting(
        'The northward wind, as { file = "v.nc", variable = "v" }, at the times of the eastward '
        "wind."
    )
    climatology: bool = setting("Whether the winds' dates come round every year.", False)
    background: float | MapSettings = setting(
        "The mole fraction at the start, and of air that flows in: a number, or a field.",
        at_least=0,
    )
    diffusivity: float = setting(
        "Mixing by the eddies that the winds leave out, in m²/s.", 0.0, at_least=0, at_most=1e8
    )
    lifetime: float | None = setting(
        "The gas's lifetime against chemical loss, in years. Default: no loss.",
        None,
        above=0,
        is_limit=True,
    )


class Transport(Atmosphere):
    Settings = TransportSettings

    def __init__(self, settings: TransportSettings) -> None:
        super().__init__(settings)
        self._closed = self.cells.periodic and np.ptp(self.cells.latitudes) == 180
        self._winds = [Map(settings.u), Map(settings.v)]
        self._speeds = [wind.factor(("m s-1", 1.0)) for wind in self._winds]
        u, v = self._winds
        if not np.array_equal(np.asarray(u.times), np.asarray(v.times)):
            raise v.error(f"does not have the times of {u.settings.variable}. Give both the same.")
        if settings.climatology and u.times is None:
            raise SettingError("model.climatology", "has no effect: the winds have no dates.")
        self._timeline = Timeline(u, settings.climatology)
        self._background_timeline: Timeline | None = None
        self.inputs = [u.path, v.path]
        if isinstance(settings.background, MapSettings):
            field = Map(settings.background)
            self._scale = field.factor(("mol mol-1", self.parts))
            self._background_timeline = Timeline(field, yearly=field.records == 1)
            self.inputs.append(field.path)
        else:
            self.background = settings.background
        self._flows = lru_cache(_CACHED_RECORDS)(self._read_flows)
        self._background = lru_cache(_CACHED_RECORDS)(self._read_background)

    def require(self, first: int, last: int) -> None:
        start, end = self.time(first), self.time(last)
        for record in self._timeline.records(start, end, self.dt):
            self._read_winds(record)
        if self._background_timeline:
            self._background_timeline.require(
                *((self.start,) * 2 if self._closed else (start, end))
            )

    def bind(self, layouts: Sequence[Layout]) -> None:
        decomposition, spread = layouts[0].decomposition, self.settings.diffusivity * self.dt
        self._box, self._advector = decomposition.box, Advector(self.cells, decomposition)
        self._diffuse = Diffuser(self.cells, decomposition, spread) if spread else None
        self._flows.cache_clear()
        self._background.cache_clear()

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        return self._background_at(self.start)[0].reshape(-1, 1)

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        (slab,) = slabs
        values, lifetime = by_column(slab.values), self.settings.lifetime
        for step in range(first, first + steps):
            time = self.time(step + 0.5)
            parts = [(self._flows(n), share) for n, share in self._timeline.shares(time).items()]
            times = max(1, math.ceil(self.dt * max(part[0] for part, _ in parts)))
            east, north = (
                np.asarray(sum(part[k] * (share * self.dt / times) for part, share in parts))
                for k in (1, 2)
            )
            inflow = self._background_at(self.start if self._closed else time)[1:]
            values = self._advector.advect(values, east, north, inflow, times)
            if self._diffuse:
                values = self._diffuse(values)
            if lifetime:
                values *= math.exp(-self.dt / (lifetime * YEAR))
        slab.values = values.reshape(slab.values.shape)

    def _read_winds(self, record: int) -> list[Floats]:
        """Read u and v at the faces of all the cells, in m s⁻¹."""
        cells, centres = self.cells, self.cells.grid
        places = ((centres.y.points, cells.longitudes), (cells.latitudes, centres.x.points))
        found = []
        for wind, factor, place in zip(self._winds, self._speeds, places, strict=True):
            found.append(factor * wind.at(record, *place))
            if (fastest := np.abs(found[-1]).max()) > _FASTEST_WIND:
                raise wind.error(f"reaches {fastest:.4g} m/s. Check its units and fill values.")
        return found

    def _read_flows(self, record: int) -> tuple[float, Floats, Floats]:
        """Return the sweeps a second that a wind record needs, and this rank's flows in it."""
        east, north = flows(stream_function(self.cells, *self._read_winds(record)))
        own = self._advector.cut(east, north)
        return self._advector.rate(east, north), own[0].copy(), own[1].copy()

    def _background_at(self, time: float) -> tuple[Floats, ...]:
        """Interpolate the background to a time.

        Returns its values on this rank's cells, at the grid's west and east edges, and at its south
        and north edges.
        """
        shares = self._background_timeline.shares(time) if self._background_timeline else {0: 1.0}
        return tuple(
            np.asarray(sum(share * self._background(n)[k] for n, share in shares.items()))
            for k in range(3)
        )

    def _read_background(self, record: int) -> tuple[Floats, ...]:
        grid, (y, x) = self.cells.grid, self._box.slices
        whole = np.full(grid.shape, self.background)
        if self._background_timeline:
            whole = self._scale * self._background_timeline.field.at(
                record, grid.y.points, grid.x.points
            )
        return whole[y, x].copy(), whole[y][:, [0, -1]].copy(), whole[[0, -1], x].T.copy()
