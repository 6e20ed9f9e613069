"""Transport given as its Jacobian: how much each cell's flux adds to each observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.errors import log
from hpcda.grids.slab import Slab
from hpcda.io.footprints import FootprintFiles, Receptors
from hpcda.io.inflow import Boundaries
from hpcda.models.atmosphere import Atmosphere, AtmosphereSettings
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class InflowSettings:
    """``[model.inflow]``"""

    error: float = setting(
        "The prior error of the mole fraction that flows in through each edge and layer, in "
        "model.units.",
        above=0,
    )
    heights: tuple[float, ...] = setting(
        "The heights in m that divide each edge of the domain into layers. Default: one layer.",
        (),
        above=0,
    )
    correlation_days: float | None = setting(
        "The time scale T of the inflow's error, in days. It correlates between windows as "
        "exp(-Δt / T).",
        None,
        above=0,
        is_limit=True,
    )
    file: Path | None = setting(
        "A netCDF file of the prior mole fractions at the edges (vmr_n, vmr_e, vmr_s, vmr_w). "
        "Default: model.background everywhere.",
        None,
    )

    def __post_init__(self) -> None:
        if (np.diff(self.heights) <= 0).any():
            raise SettingError("heights", f"must ascend, not {list(self.heights)}.")


@dataclass(frozen=True, kw_only=True)
class FootprintSettings(AtmosphereSettings):
    """``[model]`` with ``name = "footprints"``"""

    footprints: tuple[FootprintFiles, ...] = setting(
        "The footprints' files. With as many entries as [[observations]] tables, each serves its "
        "own; otherwise all serve all."
    )
    receptor_distance: float = setting(
        "How far an observation may lie from its footprint's receptor, in km.", 2.0, above=0
    )
    background: float = setting("The mole fraction of air that no flux has touched.", at_least=0)
    inflow: InflowSettings | None = setting(
        "Estimate the air that flows in, by edge and height, as a table [model.inflow].", None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.footprints:
            raise SettingError("footprints", "is empty. Name a file.")


class Footprints(Atmosphere):
    """A model that holds a constant background. The observation operator adds the rest."""

    Settings = FootprintSettings

    def __init__(self, settings: FootprintSettings) -> None:
        super().__init__(settings)
        self.background = settings.background
        self.entries = [Receptors(each) for each in settings.footprints]
        self.inputs = [path for each in self.entries for path in each.paths]
        self.boundaries = None
        if settings.inflow and settings.inflow.file:
            self.boundaries = Boundaries(settings.inflow.file)
            self.inputs.append(settings.inflow.file)

    @property
    def gain(self) -> float:
        return 0.0

    def require(self, first: int, last: int) -> None:
        for each in self.entries:
            own = each.cells(0)
            share = self.cells.integrals(own, np.ones(own.grid.shape)).sum() / own.areas.sum()
            if not share:
                raise each.field(0).error("lies outside model.region. Check its coordinates.")
            if share < 0.99:
                log.warning(
                    "model.region holds %.0f%% of the grid of %s; fluxes outside it count as zero.",
                    *(100 * share, each.paths[0]),
                )

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        pass
