"""The truth of a twin experiment on files: one more member, with a model of its own."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.window import propagate
from hpcda.arrays import Floats
from hpcda.config.document import Config
from hpcda.config.method import Choice
from hpcda.config.model import choose_estimates, choose_model
from hpcda.coupling.by_member import MemberModel
from hpcda.coupling.external import External
from hpcda.coupling.whole_state import WholeStateModel
from hpcda.errors import InputError
from hpcda.experiment import driving
from hpcda.experiment.control import Control
from hpcda.experiment.domain import Domain
from hpcda.experiment.stream import ObservationStream
from hpcda.io.clock import Clock
from hpcda.io.stores.ensemble import Ensemble
from hpcda.models.protocol import Model
from hpcda.observations.table import Table
from hpcda.parallel.world import World
from hpcda.schema import SettingError, fold_keys
from hpcda.state.state import State


class Truth:
    """It has levels and auxiliary variables of its own, which its operators read. Collective."""

    state: State  #: set by :meth:`load`

    def __init__(
        self,
        world: World,
        config: Config,
        choice: Choice,
        files: tuple[Path, ...],
        members: Ensemble,
        clock: Clock,
        model: Model,
    ) -> None:
        self._control = Control(world, members, files, members.date, "twin.truth", "truth")
        for path in self._control.inputs:
            if path.resolve() in {each.resolve() for each in members.files}:
                raise InputError(
                    f"{path}: is twin.truth, and also one of ensemble.files. A truth among the "
                    "members flatters the scores, so leave it out of them."
                )
        self._domain = Domain(world, config, choice, alone=files)
        self.model, self.inputs = model, [*self._domain.inputs, *model.inputs]
        if isinstance(model, MemberModel):
            model.first = members.members
            with world.together():
                model.attach(self._domain.ensemble, clock, model.parameters)
        else:
            driving.require_same_grid(self._domain.ensemble, model)
            model.require(0, clock.cycles * clock.steps)

    def load(self, members: State, auxiliary: Sequence[str]) -> None:
        """Read it on the members' subdomains, and give it their mask."""
        driving.add_auxiliary(self._domain, self.model, auxiliary)
        stored = self._control.read(members)  # one state alone cannot tell land from a true zero
        self.state = self._domain.load(members.decompositions)
        for slab, own, theirs in zip(self.state.slabs, stored, members.values, strict=True):
            slab.values[...] = np.where(np.isnan(theirs[..., :1]), np.nan, own)
        if not isinstance(self.model, WholeStateModel):  # only the rank that runs it builds that
            self.model.bind([slab.layout for slab in self.state.slabs])

    def observe(self, stream: ObservationStream, cycle: int) -> tuple[Table, Floats]:
        """Advance through a window. Returns its rows, and their true values or NaN."""
        moving = self._domain.changes_with_forecast(self.model.on_files)
        follow = partial(driving.follow, self._domain, self.model) if moving else None
        window = stream.window(cycle, follow, state=self.state)
        return stream.last.table, propagate(self.model, self.state.slabs, window)[:, 0]


def true_model(config: Config, changes: Mapping[str, Any], model: Model) -> Model:
    """The members' ``model`` with the ``changes`` of ``[twin.model]``, and nothing estimated."""
    if isinstance(model, WholeStateModel) and not changes:
        return WholeStateModel(model.name, lambda: model.own)
    changes, table = fold_keys(changes, "twin.model"), dict(config.raw("model"))
    table.pop("estimate", None)
    if changes.get("name", table["name"]) not in (
        table["name"],
        config.resolved()["model"]["name"],
    ):
        table = {}
    table |= changes
    estimated = list(choose_estimates(config)) if isinstance(model, External) else []
    values = {name: table.pop(name) for name in estimated if name in table}
    own = Config(config.path, {"model": table})
    try:
        chosen = choose_model(own)
    except SettingError as error:
        raise SettingError(f"twin.{error.key}", error.problem) from None
    for name in set(estimated) & set(chosen.estimable):
        if not isinstance(values.get(name), int | float):
            raise SettingError(f"twin.model.{name}", "must be a number: the true value. Give it.")
        chosen.parameters[name] = np.array([values[name]], float)
    for key, value in own.resolved()["model"].items():
        if key in changes:
            config.pin(f"twin.model.{key}", value)
    if isinstance(chosen, External):
        chosen.work = "work/truth"
    return chosen
