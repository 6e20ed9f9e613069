"""The static ensemble of ``enoi``, in files apart from the background's."""

from pathlib import Path

from hpcda.analysis.classical.enoi import Enoi, EnoiSettings
from hpcda.analysis.protocol import Method
from hpcda.config.method import Choice
from hpcda.experiment.control import Control
from hpcda.io.stores.ensemble import Ensemble
from hpcda.parallel.world import World
from hpcda.state.state import State


class StaticEnsemble:
    """Checks the headers of ``analysis.static``, if the settings have that. Collective."""

    def __init__(self, world: World, background: Ensemble, choice: Choice) -> None:
        own = choice.optional(EnoiSettings)
        self._states = None
        if own and own.static:
            about = "analysis.static", "static ensemble"
            self._states = Control(
                world, background, own.static, None, *about, along=own.static_dimension or ""
            )
        self.inputs: list[Path] = list(self._states.inputs) if self._states else []

    def give(self, method: Method, state: State) -> None:
        """Read it on the state's subdomains, for the method."""
        if self._states and isinstance(method, Enoi):
            with state.world.meter.phase["read"]:
                method.take_static(self._states.read(state))
