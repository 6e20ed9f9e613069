"""One rank's share of the members, and the variables that it holds."""

from dataclasses import dataclass, field

from hpcda.arrays import Floats
from hpcda.grids.slab import Slab
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.world import World
from hpcda.state.variables import Variable


@dataclass(eq=False)
class State:
    """The slabs that an analysis updates, and those that it only reads."""

    slabs: list[Slab]
    #: By name. A built-in model's state has none.
    variables: dict[str, Variable] = field(default_factory=dict)
    #: The members' values of the variables that operators need and that are not analysed.
    auxiliary: list[Slab] = field(default_factory=list)
    #: For each analysed variable, this rank's cells that all members lack, and that only some do.
    missing: dict[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def world(self) -> World:
        return self.slabs[0].layout.decomposition.world

    @property
    def values(self) -> list[Floats]:
        return [slab.values for slab in self.slabs]

    @property
    def decompositions(self) -> list[Decomposition]:
        return [slab.layout.decomposition for slab in self.slabs]

    @property
    def analysed(self) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.analysed]

    def slab_of(self, variable: Variable) -> Slab:
        return (self.slabs if variable.analysed else self.auxiliary)[variable.slab]
