"""What every forecast model offers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal

from hpcda.arrays import Floats
from hpcda.grids.protocol import Grid
from hpcda.grids.slab import Layout, Slab
from hpcda.parallel.random import Random


class Model:
    """A model advances slabs, and knows no method.

    The contract: a member's result depends on that member alone, and not on the decomposition
    or on how the steps are split between calls.
    """

    #: The keys of ``[model]`` besides ``name``; the constructor takes an instance.
    Settings: ClassVar[type]

    #: Whether it runs on an ensemble's own files, and so has no grid, rows or dt of its own.
    on_files: ClassVar[bool] = False

    grid: Grid
    #: The time that one step covers, in the model's units.
    dt: float
    #: The values in each column.
    rows: int = 1
    #: Keys of ``[model]`` that may differ between members, so that they can be estimated.
    estimable: tuple[str, ...] = ()

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        #: Each member's value (members,) of those being estimated; else ``settings`` holds.
        self.parameters: dict[str, Floats] = {}
        #: The files that it reads or runs. No result may replace them.
        self.inputs: list[Path] = []

    def require(self, first: int, last: int) -> None:
        """Raise an InputError unless its inputs serve from step ``first`` to ``last``."""

    def bind(self, layouts: Sequence[Layout]) -> None:
        """Plan the exchanges for slabs of these layouts. Collective, and called once, first."""

    def initial_state(self, layout: Layout, random: Random) -> Floats:
        """Where a twin experiment's truth starts: (columns of the box, rows)."""
        raise NotImplementedError

    def advance(self, slabs: Sequence[Slab], first: int, steps: int) -> None:
        """Take any number of members from step ``first`` through ``steps`` steps. Collective.

        It may change each slab's values in place, or replace the array.
        """
        raise NotImplementedError

    def offers(self, part: Literal["tangent", "adjoint", "retreat"]) -> bool:
        """Whether the model has one of the optional methods below."""
        return getattr(type(self), part) is not getattr(Model, part)

    def tangent(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        """Multiply ``changes``, of any width, by M: the derivative of one step. Collective.

        ``states`` hold one member at step ``step``, where that step starts, and stay as they are.
        The values of ``changes`` may be changed in place or replaced.
        """
        raise NotImplementedError

    def adjoint(self, states: Sequence[Slab], changes: Sequence[Slab], step: int) -> None:
        """As :meth:`tangent`, with Mᵀ."""
        raise NotImplementedError

    def retreat(self, slabs: Sequence[Slab], last: int, steps: int) -> None:
        """As :meth:`advance`, backward in time from step ``last``."""
        raise NotImplementedError
