"""The ``[[observations]]`` tables of a configuration: their files, and what those observe."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Ints
from hpcda.config.document import Config
from hpcda.config.plugins import users
from hpcda.coupling.user_code import pointwise
from hpcda.errors import InputError, suggest
from hpcda.experiment.bias_settings import BiasSettings
from hpcda.experiment.holdings import Holdings
from hpcda.experiment.network import NetworkSettings
from hpcda.experiment.quantities import Quantities
from hpcda.experiment.table_localization import ReachSettings, TableLocalization
from hpcda.grids.protocol import Grid
from hpcda.io.clock import parse_duration
from hpcda.io.providers.load import load_observations
from hpcda.observations.operators.coasts import WET_NEIGHBOURS
from hpcda.observations.operators.function import UserFunction
from hpcda.observations.operators.registry import Derived, anchor_of, build_operators
from hpcda.observations.placement import locate
from hpcda.observations.quality import QualitySettings, note_idle_boxes
from hpcda.observations.sampler import ObservationOperator
from hpcda.observations.table import Catalogue, Table, Target
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting
from hpcda.state.state import State


@dataclass(frozen=True, kw_only=True)
class ObservationSettings(ReachSettings, BiasSettings):
    """``[[observations]]``"""

    operator: str | None = setting(
        'Your own observation operator, as "module:function". Its arguments are named after the '
        "variables that it needs. The observations lie on the grid and the levels of `variable`.",
        None,
    )
    time_window: str | None = setting(
        "In a single analysis, use only the rows within this time on each side of the members' "
        'date, such as "3h". Default: use them all.',
        None,
    )
    lapse_rate: float = setting(
        "How fast the air cools with height, in K per km, for moving the model's temperature and "
        "pressure from its terrain to a station's `elevation`.",
        6.5,
        at_least=-30,
        at_most=30,
    )
    height_limit: float = setting(
        "Reject stations whose `elevation` is further than this from the model's terrain, in m.",
        1000.0,
        above=0,
        is_limit=True,
    )
    wet_neighbours: bool = setting(
        "Use observations beside a coast or the sea floor, by interpolating from the points around "
        "them that are not masked. Default: one masked point rejects an observation.",
        False,
    )

    network: NetworkSettings | None = setting(
        "In place of `file`, in a twin experiment on files: where and when to observe, as "
        '{ stride = 4, levels = [850, 500], every = "6h" }.',
        None,
    )

    @property
    def needs_file(self) -> bool:
        return self.network is None

    @property
    def window_seconds(self) -> int:
        return parse_duration(self.time_window)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.network and self.file:
            raise SettingError("network", "cannot go with `file`. Keep one.")
        if self.network and self.valid_range:
            raise SettingError("valid_range", "has no values to test in a `network`. Remove it.")
        if self.network and not ((self.variable or self.quantity) and self.error):
            raise SettingError("network", "needs `error`, and `variable` or `quantity`. Add them.")
        if self.time_window is not None:
            try:
                parse_duration(self.time_window)
            except ValueError as error:
                raise SettingError("time_window", str(error)) from None
        if self.operator and self.predicted:
            raise SettingError("operator", "cannot go with `predicted`. Keep one.")
        if self.operator and not self.variable:
            other = "cannot go with `types`. Give" if self.types else "needs to know its grid. Give"
            raise SettingError("operator", f"{other} `variable`.")
        if self.predicted and self.quantity:
            raise SettingError("quantity", "cannot go with `predicted`. Give `variable` instead.")
        if self.operator and self.units:
            problem = "has no effect with `operator`, which must return the file's units."
            raise SettingError("units", f"{problem} Remove it.")


class Sources:
    """Takes ``[[observations]]`` and ``[quality]``, for a state whose variables are ``targets``.

    A table with an operator of its own observes a derived variable, which is named after both.
    Quantities are derived from the ``holdings`` of an ensemble of files.
    """

    catalogue: Catalogue  #: set by :meth:`load`

    def __init__(
        self,
        world: World,
        config: Config,
        targets: Mapping[str, Target],
        holdings: Holdings | None = None,
    ) -> None:
        self._world, self._seed = world, config.seed
        self.quality = config.section("quality", QualitySettings)
        self.tables = config.tables("observations", ObservationSettings)
        if not self.tables:
            raise InputError(
                f"{config.path}: has no [[observations]] table. Add one for each file."
            )
        if any(table.network for table in self.tables) and "truth" not in config.raw("twin"):
            problem = "has no values without a truth. Add twin.truth, or name a `file` instead."
            raise SettingError("observations.network", problem)
        self.targets = dict(targets)
        self._localization = TableLocalization(self.tables, list(targets))
        self.derived: dict[str, Derived] = {}
        self._holdings = holdings
        self._quantities: Quantities | None = None
        #: The source files of the user's operators.
        self.code: list[Path] = []
        specs: dict[str, str] = {}
        for number, table in enumerate(self.tables):
            if table.operator:
                name, spec = self._derive(table, config.folder, list(targets))
                if specs.setdefault(name, spec) != spec:
                    problem = f"names two functions called {name}. Rename one."
                    raise SettingError("observations.operator", problem)
                config.pin(f"observations.{number}.operator", spec)
                self.tables[number] = dataclasses.replace(table, variable=name)

    @property
    def auxiliary(self) -> list[str]:
        """The variables that the operators read, and that are not analysed."""
        return list(dict.fromkeys(n for each in self.derived.values() for n in each.auxiliary))

    def facts(self) -> dict[str, Any]:
        """For ``hpcda check``: how each quantity that is observed is derived."""
        own = self._quantities
        return {"also_read": own.also_read, "derived": own.accounts} if own else {}

    def load(self, members: int, grids: Sequence[Grid], slabs: Mapping[str, int]) -> Table:
        """Read and locate this rank's share. ``slabs`` gives each variable's grid. Collective."""
        if self._holdings and not self._quantities:
            self._quantities = Quantities(self._holdings, self.tables, self.targets, self.derived)
        quantities = self._quantities
        table, catalogue = load_observations(
            self._world,
            self.tables,
            self.targets,
            members,
            self._seed,
            quantities.answer if quantities else None,
        )
        kinds = (
            dataclasses.replace(
                kind, correlation=own.correlation, insisted=bool(own.insist or own.predicted)
            )
            for kind in catalogue.kinds
            for own in [self.tables[kind.table]]
        )
        anchors = {
            name: anchor_of(quantities.anchor(name) if quantities else name, self.derived)
            for name in dict.fromkeys(kind.variable for kind in catalogue.kinds if kind.variable)
        }
        kinds = (self._localization.of_kind(k, anchors.get(k.variable or "")) for k in kinds)
        self.catalogue = dataclasses.replace(catalogue, kinds=tuple(kinds))
        if any(asked := [self.tables[kind.table].wet_neighbours for kind in catalogue.kinds]):
            table.extra[WET_NEIGHBOURS] = np.where(asked, 1.0, np.nan)[table.kind]
        note_idle_boxes(self._world, table, self.quality)
        grids, on_grid = list(grids), {}
        for name, anchor in anchors.items():
            if anchor not in slabs and self._holdings:  # it is not analysed
                grids.append(self._holdings.grid(anchor))
            on_grid[name] = slabs.get(anchor, len(grids) - 1)
        locate(table, self.catalogue, grids, on_grid)
        if quantities:
            quantities.prepare(table, self.catalogue)
        return table

    def operators(self, table: Table, state: State, rows: Ints) -> list[ObservationOperator]:
        """The operators of some rows of a table that has reached its owners. Collective."""
        return build_operators(table, self.catalogue, state, self.derived, rows)

    def _derive(
        self, table: ObservationSettings, folder: Path, variables: Sequence[str]
    ) -> tuple[str, str]:
        """Load a table's operator. Returns the derived variable's name, and the function's."""
        assert table.operator is not None and table.variable is not None
        anchor, title = table.variable, f"the operator {table.operator}"
        if anchor not in variables:
            problem = f"is {anchor!r}, which is not among ensemble.variables."
            raise SettingError("observations.variable", f"{problem} {suggest(anchor, variables)}")
        plugin = users(table.operator, folder, "observations.operator")
        call = partial(pointwise, title, plugin.target)
        function = UserFunction(plugin.target, call, title, anchor, variables)
        name = f"{Path(table.operator).name}({anchor})"
        self.derived[name] = Derived(anchor, function, tuple(function.auxiliary))
        unknown = dataclasses.replace(self.targets[anchor], quantity=None, part_of=None)
        self.targets[name] = dataclasses.replace(unknown, units=None)
        self.code += plugin.files
        return name, plugin.spec
