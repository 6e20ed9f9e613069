"""Open a member together with its grid files."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from hpcda.io.meanings.interpreted import Interpreted, interpreted
from hpcda.io.stores.formats import open_store
from hpcda.io.stores.joined import Joined
from hpcda.io.stores.settings import EnsembleSettings, GridSettings


@dataclass(frozen=True)
class Opener:
    """Call it with a member's path, in a ``with`` statement, to read anything about that member."""

    settings: EnsembleSettings
    grid: GridSettings

    def __call__(self, path: Path) -> Interpreted:
        with ExitStack() as stack:
            store = stack.enter_context(open_store(path))
            for file in self.grid.file:
                beside = stack.enter_context(open_store(file))
                store = Joined(store, beside, self.grid.named, self.settings.member_dimension)
            stack.pop_all()
        return interpreted(store, self.settings)
