"""A store as its convention and the settings interpret it, so that readers need know only CF."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcda.arrays import Array
from hpcda.conventions.cf import quantity_by_name
from hpcda.conventions.protocol import Recipe
from hpcda.conventions.table import convention_of
from hpcda.io.attributes import text
from hpcda.io.coding import decoded
from hpcda.io.meanings.constructed import ConstructedVariable
from hpcda.io.stores.settings import EnsembleSettings
from hpcda.io.stores.store import Key, Store, StoredVariable
from hpcda.state.variables import Meaning

#: What GRIB readers write where they know no standard name.
_UNKNOWN = ("", "unknown", "~")


class Interpreted(Store):
    """A store with attributes laid over its variables, and a further variable for each recipe.

    It is for reading only. The store beneath it is not changed.
    """

    def __init__(self, store: Store, settings: EnsembleSettings) -> None:
        self.source, self.path = store, store.path
        self.dimensions, self.attributes = store.dimensions, store.attributes
        self.convention = convention_of(store, settings.convention)
        self.variables = dict(store.variables)
        said = f"by the {self.convention.name} convention"
        for name, attributes in self.convention.attributes().items():
            self._lay(name, attributes, said)
        for name, quantity in settings.quantities.items():
            self._lay(name, {"standard_name": quantity}, "by ensemble.quantities")
        for name, units in settings.units.items():
            self._lay(name, {"units": units}, "")
        #: The convention's recipes, less those whose first variable the settings explain.
        self.recipes = [
            recipe
            for recipe in self.convention.recipes()
            if recipe.inputs[0] not in settings.quantities
        ]
        for recipe in self.recipes:
            name = recipe.name or recipe.quantity
            if name not in self.variables and set(recipe.inputs) <= set(self.variables):
                inputs = [self.variables[each] for each in recipe.inputs]
                if all(set(each.dimensions) <= set(inputs[0].dimensions) for each in inputs):
                    self.variables[name] = Computed(name, recipe, inputs)
                    self._lay(name, self.convention.attributes().get(name, {}), said)
        for plan in self.convention.constructed():
            if plan.name not in self.variables:
                self.variables[plan.name] = ConstructedVariable(plan, store, self.variables, said)

    def _lay(self, name: str, attributes: Mapping[str, Any], ground: str) -> None:
        if name in self.variables and attributes:
            self.variables[name] = _Relabelled(self.variables[name], attributes, ground)

    def meaning(self, name: str) -> Meaning:
        """What a variable holds: by the settings, the convention, its attributes or its name."""
        variable, found = self.variables[name], self._meaning(name)
        marked = "difference" in text(variable, "units_metadata")
        return replace(found, difference=marked or (found.quantity or "").endswith("_anomaly"))

    def _meaning(self, name: str) -> Meaning:
        variable = self.variables[name]
        quantity, ground = text(variable, "standard_name"), getattr(variable, "ground", "")
        if ground and (quantity or "ensemble" in ground):
            doubt = "" if "ensemble" in ground else text(variable, "assumption")
            return Meaning(quantity or None, ground, assumption=doubt)
        for recipe in self.recipes:
            if name in recipe.inputs and quantity in _UNKNOWN:
                whole = f"{recipe.quantity} = {recipe.formula}"
                return Meaning(None, f"by the {self.convention.name} convention", part_of=whole)
        if quantity not in _UNKNOWN:
            return Meaning(quantity, "by its standard_name")
        guess = quantity_by_name(name, text(variable, "units"), text(variable, "long_name"))
        return Meaning(guess, "by its name and units", guessed=True) if guess else Meaning()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def close(self) -> None:
        self.source.close()

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return False

    @classmethod
    def open(cls, path: Path) -> Self:
        raise TypeError("Open the store itself, and pass it to interpreted().")

    @classmethod
    def start_copy(cls, source: Path, target: Path, share: slice = slice(None)) -> None:
        raise TypeError("An interpreted store is for reading only.")

    @classmethod
    def open_copy(cls, source: Path, target: Path) -> Self:
        raise TypeError("An interpreted store is for reading only.")


def interpreted(store: Store, settings: EnsembleSettings) -> Interpreted:
    """``store`` in CF terms."""
    return store if isinstance(store, Interpreted) else Interpreted(store, settings)


class _ReadOnly(StoredVariable):
    def __init__(self, name: str, like: StoredVariable) -> None:
        self.path, self.name, self.dtype = like.path, name, like.dtype
        self.dimensions, self.shape = like.dimensions, like.shape
        self._like = like

    def block(self, writing: bool) -> tuple[int, ...]:
        return self._like.block(writing)

    def __setitem__(self, key: Key, values: Array) -> None:
        raise TypeError("An interpreted store is for reading only.")


class _Relabelled(_ReadOnly):
    """A variable with some other attributes. ``ground`` says who gave its standard name."""

    def __init__(self, variable: StoredVariable, laid: Mapping[str, Any], ground: str) -> None:
        super().__init__(variable.name, variable)
        self._variable, self._laid = variable, laid
        self.ground = ground if "standard_name" in laid else getattr(variable, "ground", "")
        self.recipe = getattr(variable, "recipe", None)

    @cached_property
    def attributes(self) -> dict[str, Any]:  # type: ignore[override]
        merged = {**self._variable.attributes, **self._laid}
        return {key: value for key, value in merged.items() if value is not None}

    def __getitem__(self, key: Key) -> Array:
        return self._variable[key]

    def expect(self, extent: Mapping[str, int]) -> None:
        self._variable.expect(extent)


class Computed(_ReadOnly):
    """A recipe's quantity, computed from the file's variables as it is read."""

    def __init__(self, name: str, recipe: Recipe, inputs: list[StoredVariable]) -> None:
        super().__init__(name, inputs[0])
        self.recipe, self._inputs, self.dtype = recipe, inputs, np.dtype(np.float64)
        self.attributes = {
            "standard_name": recipe.quantity,
            "long_name": recipe.formula,
            "units": recipe.units,
            "coordinates": text(inputs[0], "coordinates"),
        }

    def __getitem__(self, key: Key) -> Array:
        cuts, values = dict(zip(self.dimensions, key, strict=True)), []
        for variable in self._inputs:
            own = variable.dimensions
            part = decoded(variable, tuple(cuts[name] for name in own))
            part = part.transpose([own.index(name) for name in self.dimensions if name in own])
            values.append(part[tuple(slice(None) if n in own else None for n in self.dimensions)])
        with np.errstate(all="ignore"):
            return np.array(self.recipe(*values))

    def expect(self, extent: Mapping[str, int]) -> None:
        for variable in self._inputs:
            variable.expect(extent)
