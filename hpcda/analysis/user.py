"""Run a user's own local transform, written in NumPy, in place of a compiled one.

The user's class has a method ``transform(Y, d)`` or ``transform(Y, d, S)`` that returns w and W,
in the symbols of :mod:`hpcda.analysis.reference`. Everything around it is the same as for the
built-in local filters, down to the search for each site's observations.
"""

import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

from hpcda._kernels import anomalies
from hpcda.analysis.filters import LocalFilter
from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats
from hpcda.coupling.user_code import describe_failure
from hpcda.errors import InputError, RunError
from hpcda.grids.slab import Layout, Slab
from hpcda.observations.block import Observed


class UserTransform:
    """The user's object, with checks on how it is written and on what it returns."""

    def __init__(self, own: Any) -> None:
        self._own, self.name = own, f"{type(own).__name__}.transform"
        try:
            signature = inspect.signature(own.transform)
            #: Whether it asks for observation perturbations, by having an argument named S.
            self.perturbs = "S" in signature.parameters
            signature.bind("Y", "d", **({"S": "S"} if self.perturbs else {}))
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{type(own).__name__} needs a method transform(self, Y, d), or "
                "transform(self, Y, d, S) for perturbed observations, that returns w and W."
            ) from None

    def __call__(self, Y: Floats, d: Floats, S: Floats) -> Floats:
        """Return the matrix (N, N) that takes Xf to the analysis minus the forecast mean."""
        perturbations = {"S": S.copy()} if self.perturbs else {}
        try:
            # NumPy's warnings would repeat on every rank; what matters in them shows up as NaN.
            with np.errstate(all="ignore"):
                result = self._own.transform(Y.copy(), d.copy(), **perturbations)
        except (Exception, SystemExit) as error:  # the user's code can raise anything
            raise RunError(f"{self.name} failed ({describe_failure(error)})") from error
        if not isinstance(result, tuple | list) or len(result) != 2:
            given = "None" if result is None else f"one {type(result).__name__}"
            raise InputError(f"{self.name} must return the pair (w, W), but returned {given}")
        N = Y.shape[1]
        return self._checked("w", result[0], (N,))[:, None] + self._checked("W", result[1], (N, N))

    def _checked(self, symbol: str, array: Any, shape: tuple[int, ...]) -> Floats:
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
            given = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
            raise InputError(
                f"{self.name} must return {symbol} as a NumPy array of real numbers, but returned "
                f"{given}"
            )
        if array.shape != shape:
            raise InputError(
                f"{self.name} must return {symbol} with the shape {shape} for {shape[0]} members, "
                f"but returned {array.shape}"
            )
        values = np.asarray(np.ma.filled(array.astype(np.float64), np.nan), order="C")
        if not np.isfinite(values).all():
            raise RunError(f"{self.name} returned NaN or infinity in {symbol}")
        return values


class UserFilter(LocalFilter):
    """A local filter whose ``[analysis]`` settings are a :class:`UserTransform`."""

    transform = "enkf"  # only for the layout of the observations' rows

    in_parts = False

    def update(
        self, slabs: Iterable[Slab], observed: Observed, cycle: int, factor: float, everywhere: bool
    ) -> Outcome:
        rows, outcome = self.rows(observed, cycle, factor)
        sites = self.local.each_site(list(slabs), observed.network, rows)
        analyses = observations = 0
        solved: tuple[Floats, ...] = ()
        with self.setup.world.together():
            for slab, column, site_rows, Y, d, S in sites:
                values = slab.values.reshape(-1, *slab.values.shape[2:])[column]
                members = values[site_rows]
                if not np.isfinite(members[:, 0]).any():  # the whole site is masked
                    continue
                if len(d):
                    # Without a taper, one site after another has the same observations.
                    if not (solved and all(map(np.array_equal, solved, (d, Y, S)))):
                        matrix = self._solve(slab.layout, column, Y, d, S, twice=not solved)
                        solved = d, Y, S
                    anomalies.transform(members, factor * matrix)
                    analyses, observations = analyses + 1, observations + len(d)
                elif everywhere:
                    anomalies.scale(members, np.full(len(members), factor))
                values[site_rows] = members
        outcome.counts = {"local_analyses": analyses, "local_observations": observations}
        return outcome

    def _solve(
        self, layout: Layout, column: int, Y: Floats, d: Floats, S: Floats, twice: bool
    ) -> Floats:
        """Call the user's transform, and add the place to any message.

        A transform that remembers earlier calls or draws random numbers would depend on how the
        sites are shared among the ranks. Calling it ``twice`` finds that out.
        """
        transform = self.setup.settings(UserTransform)
        try:
            matrix = transform(Y, d, S)
            repeats = not twice or np.array_equal(matrix, transform(Y, d, S))
        except RunError as error:
            (y,), (x,) = layout.grid.coordinates(layout.decomposition.columns[[column]])
            names = ("latitude", "longitude") if layout.grid.metric.spherical else "yx"
            raise type(error)(
                f"{error} at {names[0]} = {y:g}, {names[1]} = {x:g}, where Y has the shape "
                f"{Y.shape}. Correct the class."
            ) from error.__cause__
        if not repeats:
            raise InputError(
                f"{transform.name} gave two different results for the same arguments, so the "
                "analysis would depend on the number of ranks. Keep nothing between calls, and "
                "take random numbers only from the argument S."
            )
        return matrix


class PerturbedUserFilter(UserFilter):
    """A :class:`UserFilter` whose transform takes observation perturbations."""

    perturbs = True
