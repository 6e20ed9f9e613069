"""What every analysis method offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hpcda.arrays import Floats
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Observed


@dataclass(frozen=True, kw_only=True)
class NoSettings:
    """For a method with no keys of its own under ``[analysis]``."""


@dataclass(frozen=True)
class Setup:
    """What a method is built from."""

    seed: int
    members: int
    layouts: Sequence[Layout]  #: one for each slab that it will be given
    sections: Mapping[str, Any]  #: the parsed settings that its ``sections`` asks for


@dataclass
class Outcome:
    """What one analysis reports, on one rank."""

    #: Whole numbers that are summed over ranks and cycles. Every rank gives the same names.
    counts: dict[str, int] = field(default_factory=dict)
    #: Figures that are the same on every rank; a run keeps one for each cycle.
    figures: dict[str, float] = field(default_factory=dict)
    #: Figures for each of this rank's subdomains, ascending.
    by_subdomain: dict[str, Floats] = field(default_factory=dict)
    #: (p, members), in the values' units, if the method perturbs the observations.
    perturbations: Floats | None = None


class Method:
    """An analysis step. It knows no model, file or command."""

    #: The tables of the configuration that the method reads, and their settings classes.
    sections: ClassVar[Mapping[str, type]] = {"analysis": NoSettings}
    #: The fewest members that it works with.
    fewest_members: ClassVar[int] = 2
    #: Whether its outcome holds observation perturbations.
    perturbs: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def analyse(self, slabs: Sequence[Slab], observed: Observed, cycle: int) -> Outcome:
        """Turn the forecast in ``slabs`` into the analysis, in place. Collective."""
        raise NotImplementedError
