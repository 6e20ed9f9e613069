"""The variables that a convention constructs, as a store shows them."""

from collections.abc import Mapping

import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.conventions.constructed import Constructed, Cuts
from hpcda.io.coding import decoded
from hpcda.io.stores.store import Key, Store, StoredVariable


class ConstructedVariable(StoredVariable):
    """Computes each hyperslab from the other ``variables`` of a store, as it is asked for."""

    def __init__(
        self, plan: Constructed, store: Store, variables: Mapping[str, StoredVariable], ground: str
    ) -> None:
        self.path, self.name, self.dtype = store.path, plan.name, np.dtype(np.float64)
        self.dimensions, self.attributes = plan.dimensions, dict(plan.attributes)
        self.shape = tuple(store.dimensions[name] for name in plan.dimensions)
        self.ground, self.is_coordinate = ground, plan.is_coordinate
        self._plan, self._variables = plan, variables

    def __getitem__(self, key: Key) -> Array:
        exact = (slice(*cut.indices(length)) for cut, length in zip(key, self.shape, strict=True))
        return self._plan.compute(self._read, dict(zip(self.dimensions, exact, strict=True)))

    def __setitem__(self, key: Key, values: Array) -> None:
        raise TypeError("A constructed variable is for reading only.")

    def _read(self, name: str, cuts: Cuts) -> Floats:
        variable = self._variables[name]
        key = tuple(cuts.get(dimension, slice(None)) for dimension in variable.dimensions)
        return decoded(variable, key)
