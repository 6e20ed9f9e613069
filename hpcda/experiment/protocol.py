"""What the cycling loop needs from an experiment."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.parameters import ParameterSettings
from hpcda.analysis.protocol import Method
from hpcda.analysis.window import Window
from hpcda.arrays import Floats
from hpcda.assimilate import Result
from hpcda.config.document import Config
from hpcda.config.method import Choice
from hpcda.coupling.by_member import MemberModel
from hpcda.coupling.model_checks import check_on_members
from hpcda.coupling.user import UserModel
from hpcda.grids.slab import Slab
from hpcda.io.clock import Clock
from hpcda.io.results.folder import Results
from hpcda.io.results.history import Group
from hpcda.models.protocol import Model
from hpcda.models.sourced import Sourced
from hpcda.observations.sets import NetworkSet
from hpcda.observations.table import Kind
from hpcda.parallel.world import World
from hpcda.state.state import State


class Experiment:
    """A model, a method, an ensemble and a supply of observations. Every method is collective.

    The constructor only takes and checks settings; :meth:`start` does the work.
    """

    choice: Choice
    model: Model
    members: int
    #: Of the model, in the whole run.
    steps: int
    # Set by start:
    method: Method
    slabs: list[Slab]
    cycles: int
    #: The subfolders of ``folder`` that it fills while cycling, from its first window on.
    live: tuple[str, ...] = ()

    def __init__(self, world: World, config: Config) -> None:
        self.world, self.seed = world, config.seed
        #: Files that the results must not replace.
        self.inputs: list[Path] = []
        #: The parameters of the model that are estimated with its state.
        self.estimates: Mapping[str, ParameterSettings] = {}
        #: Cycles that end at or before this step are left out of the summary's scores.
        self.discard = 0
        #: What one cycle leaves to the next besides the slabs, as in :class:`Method`.
        self.fields: dict[tuple[str, int], Floats] = {}
        self.notes: dict[str, Floats] = {}
        #: The output folder, which a run sets before :meth:`start`.
        self.folder: Path | None = None
        #: Files that belong to the state, by relative name; a checkpoint keeps them too.
        self.files: dict[str, Path] = {}

    def check(self) -> dict[str, Any]:
        """Facts for ``hpcda check`` to print."""
        raise NotImplementedError

    def start(self, resuming: bool = False) -> None:
        """Decompose the grid, and make the method and the first ensemble.

        When ``resuming``, the slabs need only their shapes: a checkpoint fills them.
        """
        raise NotImplementedError

    def check_on_members(self, slabs: Sequence[Slab]) -> None:
        """Try a user's class on some members, before the run relies on it."""
        model = self.model.transport if isinstance(self.model, Sourced) else self.model
        if isinstance(model, UserModel):
            slab, turns = self.scored(slabs)[0], np.arange(self.members)
            slab = Slab(slab.layout, slab.values.take(turns, axis=-1, mode="wrap"))
            trials = {n: e.guess + e.error * (-1.0) ** turns for n, e in self.estimates.items()}
            check_on_members(model, slab, trials, self.steps, self.choice.linearises)

    @property
    def state(self) -> State:
        """The slabs, with the variables that they hold where those have names."""
        return State(self.slabs)

    @property
    def kinds(self) -> Sequence[Kind]:
        """The types of observation."""
        return NetworkSet.kinds

    def window(self, cycle: int) -> Window:
        """A cycle's steps and observations. Cycles are asked for in order, once each."""
        raise NotImplementedError

    def forecasted(self, window: Window) -> None:
        """Called between each forecast and its analysis."""

    def control(self, window: Window) -> list[Floats] | None:
        """Each slab's values (ny, nx, rows, 1) on which a window's analysis is centred, if any."""
        return None

    def scored(self, slabs: Sequence[Slab]) -> Sequence[Slab]:
        """The part of the slabs that the scores and :meth:`truth` speak of."""
        return slabs

    def truth(self) -> list[Floats] | None:
        """Each slab's true values (columns × rows,) at the end of the last window, if known."""
        return None

    def analysed(self, window: Window, result: Result) -> dict[str, float]:
        """Called after each analysis. Returns further figures for the history."""
        return {}

    def saved_files(self, folder: Path) -> dict[str, Path]:
        """The files that a checkpoint must keep, which may be written in ``folder``."""
        model = self.model
        return model.saved(self.world, folder) if isinstance(model, MemberModel) else self.files

    def restore_files(self, files: Mapping[str, Path]) -> None:
        """Take those back from a checkpoint."""
        self.files.update(files)

    def final_scores(self) -> dict[str, float]:
        """Scores that later cycles revise, which replace the means of the history."""
        return {}

    def dated_series(self) -> tuple[Clock | None, dict[str, Group]]:
        """For history.nc: the calendar, and the scores by variable and by type, if it has them."""
        return None, {}

    def write(self, results: Results) -> dict[str, Any]:
        """Write final.nc and any other results. Returns further keys for the summary."""
        raise NotImplementedError
