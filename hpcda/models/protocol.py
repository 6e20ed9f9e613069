"""The interface that every forecast model implements."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

from hpcda.arrays import Floats
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.random import Random


class Model:
    """A forecast model, which advances the members in time and knows nothing of the analysis.

    A member's forecast must depend on that member alone. It must not depend on how the grid is
    shared among the ranks, or on how the steps are split between calls.
    """

    #: The keys of ``[model]`` besides ``name``; the constructor takes an instance.
    Settings: ClassVar[type]

    #: Whether it runs on an ensemble's own files, and so has no grid, rows or dt of its own.
    on_files: ClassVar[bool] = False

    #: Whether it can run a window again from other members, as iterated filters ask it to.
    can_rerun: ClassVar[bool] = True

    grid: Grid
    #: The time that one step covers, in the model's units.
    dt: float
    #: The number of values in each column.
    rows: int = 1
    #: Keys of ``[model]`` that may differ between members, so that they can be estimated.
    estimable: tuple[str, ...] = ()

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        #: The estimated parameters, with a value for each member. They override ``settings``.
        self.parameters: dict[str, Floats] = {}
        #: The files that it reads or runs. No result may replace them.
        self.inputs: list[Path] = []

    def require(self, first: int, last: int) -> None:
        """Raise an InputError unless the model's inputs cover the steps ``first`` to ``last``."""

    def bind(self, layouts: Sequence[Layout]) -> None:
        """Plan the halo exchanges for these layouts. Collective; called once, before any step."""

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        """Return the state (this rank's columns, rows) that starts a twin experiment's truth."""
        raise NotImplementedError

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        """Take any number of members from step ``first`` through ``steps`` steps. Collective.

        It may change each slab's values in place, or replace the array.
        """
        raise NotImplementedError

    def mark(self) -> None:
        """Keep whatever the members have besides the slabs, until :meth:`rewind`."""

    def rewind(self) -> None:
        """Take that back to the last :meth:`mark`, so that the steps since can be run again."""

    def offers(self, part: Literal["tangent", "adjoint", "retreat"]) -> bool:
        """Whether the model has one of the optional methods below."""
        return getattr(type(self), part) is not getattr(Model, part)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        """Multiply ``changes`` by M, the derivative of the step that starts at ``step``.

        ``states`` hold the one member about which the model is linearized, and are not changed.
        ``changes`` may hold any number of perturbations in place of members; their values may be
        changed in place or replaced. Collective.
        """
        raise NotImplementedError

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        """Multiply ``changes`` by the transpose Mᵀ. The arguments are those of :meth:`tangent`."""
        raise NotImplementedError

    def retreat(self, slabs: Sequence[Slab], last: int, steps: int) -> None:
        """As :meth:`advance`, backward in time from step ``last``."""
        raise NotImplementedError
