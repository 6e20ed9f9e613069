"""A user's own observation operator: a function of variables at the observation's place."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpcda.arrays import Floats
from hpcda.config.document import Config
from hpcda.config.plugins import users
from hpcda.coupling.user_code import pointwise
from hpcda.errors import InputError, suggest
from hpcda.grids.slab import Slab
from hpcda.io.providers.settings import SourceSettings
from hpcda.observations.operators import Quantity, build_operators
from hpcda.observations.placement import Placed
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.table import Catalogue, Target
from hpcda.schema import SettingError, setting

T = TypeVar("T")

_COORDINATES = ("y", "x", "level", "time")


@dataclass(frozen=True, kw_only=True)
class FormulaSettings(SourceSettings):
    """``[[observations]]``"""

    operator: str | None = setting(
        'Your own operator, as "module:function". Its arguments are named after variables, and '
        "`variable` says on which one's grid and levels the observations lie.",
        None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.operator and self.predicted:
            raise SettingError("operator", "cannot go with `predicted`. Keep one.")
        if self.operator and self.types:
            raise SettingError("operator", "cannot go with `types`. Give `variable` instead.")
        if self.operator and self.units:
            problem = "has no effect with `operator`, which must return the file's units."
            raise SettingError("units", f"{problem} Remove it.")


class Formulas:
    """Takes ``[[observations]]``, and gives each table with an operator a variable of its own."""

    def __init__(self, config: Config, targets: Mapping[str, Target]) -> None:
        #: The tables and the variables as the readers are to see them.
        self.sources, self.targets = config.tables("observations", FormulaSettings), dict(targets)
        self.inputs: list[Path] = []
        self._formulas: dict[str, Formula] = {}
        for number, source in enumerate(self.sources):
            if not source.operator:
                continue
            formula = Formula(source, config.folder, list(targets))
            known = self._formulas.setdefault(formula.name, formula)
            if known.plugin.spec != formula.plugin.spec:
                problem = f"names two functions called {formula.name}. Rename one."
                raise SettingError("observations.operator", problem)
            config.pin(f"observations.{number}.operator", formula.plugin.spec)
            self.inputs += formula.plugin.files
            self.targets[formula.name] = dataclasses.replace(targets[formula.anchor], units=None)
            self.sources[number] = dataclasses.replace(source, variable=formula.name)

    def __len__(self) -> int:
        return len(self._formulas)

    def extended(self, by_variable: Mapping[str, T]) -> dict[str, T]:
        """With an entry for each operator: that of the variable on which its observations lie."""
        own = {name: by_variable[formula.anchor] for name, formula in self._formulas.items()}
        return {**by_variable, **own}

    def operators(
        self,
        placed: Placed,
        catalogue: Catalogue,
        quantities: Mapping[str, Quantity],
        slabs: Sequence[Slab],
    ) -> list[ObservationOperator]:
        """:func:`build_operators`, and those of the operators. Collective."""
        given = (placed, catalogue, quantities, slabs)
        found = [
            *build_operators(*given),
            *(each.operator(*given) for each in self._formulas.values()),
        ]
        return [operator for operator in found if operator]


class Formula:
    """An operator, which readers and operators know as a variable called ``name``."""

    def __init__(self, source: FormulaSettings, folder: Path, variables: Sequence[str]) -> None:
        assert source.operator is not None and source.variable is not None
        key, self.anchor = "observations.operator", source.variable
        if self.anchor not in variables:
            problem = f"is {self.anchor!r}, which is not among ensemble.variables."
            raise SettingError(
                "observations.variable", f"{problem} {suggest(self.anchor, variables)}"
            )
        self.plugin = users(source.operator, folder, key)
        try:
            parameters = list(inspect.signature(self.plugin.target).parameters.values())
        except ValueError:  # a compiled function
            parameters = []
        self._variables = [p.name for p in parameters if p.name in variables]
        #: Without a variable's name among its arguments, the first one is ``variable``.
        self._unnamed = not self._variables
        others = [p for p in parameters[self._unnamed :] if p.name not in variables]
        self._coordinates = [p.name for p in others if p.name in _COORDINATES]
        for p in others:
            needed = p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            if needed and p.name not in _COORDINATES:
                problem = f"has the argument {p.name!r}, which is no variable and no coordinate."
                raise SettingError(key, f"{problem} {suggest(p.name, [*variables, *_COORDINATES])}")
        self._variables = self._variables or [self.anchor]
        self._title = f"the operator {source.operator}"
        self.name = f"{Path(source.operator).name}({self.anchor})"

    def operator(
        self,
        placed: Placed,
        catalogue: Catalogue,
        quantities: Mapping[str, Quantity],
        slabs: Sequence[Slab],
    ) -> ObservationOperator | None:
        """An operator that indexes the table, as from :func:`build_operators`. Collective."""
        number = quantities[self.anchor].slab
        for name in self._variables:
            if quantities[name].slab != number:
                raise InputError(
                    f"{self._title} takes {name}, which is staggered against {self.anchor}. Its "
                    "variables must share one horizontal grid."
                )
        # The first round rejects what any of the variables cannot give, so that the second agrees.
        for _ in range(min(2, len(self._variables))):
            found = [
                build_operators(placed, catalogue, {self.name: quantities[name]}, slabs)
                for name in self._variables
            ]
        if not found[0]:
            return None
        if len(found[0]) > 1:
            raise InputError(f"{self._title} cannot apply to satellite columns. Remove it.")
        samplers, rows = [operators[0].sampler for operators in found], found[0][0].index
        width = max(sampler.weights.shape[1] for sampler in samplers)
        pads = [((0, 0), (0, width - sampler.weights.shape[1])) for sampler in samplers]
        entries, weights = (
            np.concatenate(
                [np.pad(getattr(each, key), pad) for each, pad in zip(samplers, pads, strict=True)]
            )
            for key in ("entries", "weights")
        )
        slab = slabs[number]
        sampler = Sampler(slab.layout.decomposition, slab.values.shape[2], entries, weights)
        places = {name: getattr(placed.table, name)[rows, None] for name in self._coordinates}
        return ObservationOperator(
            sampler, rows, number, transform=lambda found: self._apply(found, places)
        )

    def _apply(self, samples: Floats, places: Mapping[str, Floats]) -> Floats:
        parts = np.split(samples, len(self._variables))
        known = np.isfinite(parts).all(axis=(0, 2))  # the function never sees a masked value
        arguments = {name: values[known] for name, values in places.items()}
        if not self._unnamed:
            arguments |= {n: part[known] for n, part in zip(self._variables, parts, strict=True)}
        first = [parts[0][known]] if self._unnamed else []
        found = pointwise(self._title, self.plugin.target, *first, **arguments)
        result = np.full(parts[0].shape, np.nan)
        result[known] = found
        return result
