"""A user's own operator: a function of variables at the observation's place."""

import inspect
from collections.abc import Callable, Collection

import numpy as np

from hpcda.arrays import Floats
from hpcda.errors import InputError
from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator

#: Arguments that take the observation's own coordinates.
COORDINATES = ("y", "x", "level", "time")


class UserFunction:
    """Finds from a function's arguments what it needs, and builds its operator.

    An argument is named after a variable or a coordinate. If none is named after one of the
    ``analysed`` variables, the first takes ``anchor``. ``call`` calls the function.
    """

    def __init__(
        self,
        function: Callable[..., Floats],
        call: Callable[..., Floats],
        title: str,
        anchor: str,
        analysed: Collection[str],
    ) -> None:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except ValueError:  # a compiled function
            parameters = []
        self._call, self._title = call, title
        self._unnamed = not any(p.name in analysed for p in parameters)
        named = parameters[self._unnamed :]
        others = [p for p in named if p.name not in analysed]
        self._coordinates = [p.name for p in others if p.name in COORDINATES]
        #: The variables that it needs and that are not analysed.
        self.auxiliary = [
            p.name
            for p in others
            if p.default is p.empty
            and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            and p.name not in COORDINATES
        ]
        own = [anchor] if self._unnamed else [p.name for p in named if p.name in analysed]
        self._variables = [*own, *self.auxiliary]

    def __call__(self, sampling: Sampling) -> ObservationOperator:
        table, rows = sampling.table, sampling.rows
        if sampling.state.world.reduce(int(table.has("column_weight")[rows].any()), "max"):
            raise InputError(f"{self._title} cannot apply to satellite columns. Remove it.")
        stencils = {name: sampling.at_level(name) for name in self._variables}
        places = {name: getattr(table, name)[rows, None] for name in self._coordinates}
        return sampling.operator(self._predict, **stencils, **places)

    def _predict(self, /, **inputs: Floats) -> Floats:
        samples = [inputs[name] for name in self._variables]
        known = np.isfinite(samples).all(axis=(0, 2))  # the function never sees a masked value
        arguments = {name: values[known] for name, values in inputs.items()}
        first = [arguments.pop(self._variables[0])] if self._unnamed else []
        result = np.full(samples[0].shape, np.nan)
        result[known] = self._call(*first, **arguments)
        return result
