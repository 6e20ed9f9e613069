"""The exact posterior of a linear Gaussian problem, with dense matrices that every rank holds.

The unknowns are x = xᵇ + L ξ, with ξ standard normal, so that B = L Lᵀ need not be invertible.
Observations y = H x + ε add Hᵀ R⁻¹ H to the information M, and Hᵀ R⁻¹ (y − H xᵇ) to g. Then

    P = L (I + Lᵀ M L)⁻¹ Lᵀ,    xᵃ = xᵇ + P g,    and the averaging kernel is A = P M

(Rodgers, 2000, chapters 2 and 4).
"""

import numpy as np

from hpcda.analysis.protocol import Method
from hpcda.arrays import Floats
from hpcda.observations.block import Observed


class Exact(Method):
    """Adds up what observations say of some unknowns, whose number may grow between windows.

    It estimates only fluxes: :mod:`hpcda.flux.exact` supplies H and L.
    """

    fewest_members = 1
    needs_model = True
    fits_fluxes = True

    def add(self, observed: Observed, first_guess: Floats, jacobian: Floats) -> None:
        """Take in observations, with H xᵇ (p,) and H (p, unknowns) in their order. Collective."""
        world, network, count = self.setup.world, observed.network, jacobian.shape[1]
        rows = np.column_stack([observed.value - first_guess, jacobian])
        if observed.errors:
            rows = observed.errors.whiten(rows)
        parts = world.collect((network.subdomain, rows / network.error[:, None]))
        subdomain, rows = (np.concatenate(each) for each in zip(*parts, strict=True))
        rows = rows[np.argsort(subdomain, kind="stable")]  # the same order on any ranks
        sums, before = rows.T @ rows, self.notes.get("information", np.zeros((0, 0)))
        self.notes["information"] = sums + np.pad(before, (0, 1 + count - len(before)))

    @property
    def information(self) -> Floats:
        """M, of the unknowns that observations have met."""
        return self.notes["information"][1:, 1:]

    def solve(self, root: Floats) -> tuple[Floats, Floats]:
        """xᵃ − xᵇ and a square root of P, for L = ``root``. It may hold further unknowns."""
        from scipy.linalg import cholesky, solve_triangular

        sums = self.notes.get("information", np.zeros((1, 1)))
        seen = root[: len(sums) - 1]
        inner = seen.T @ (sums[1:, 1:] @ seen)
        inner[np.diag_indices_from(inner)] += 1
        spread = solve_triangular(cholesky(inner, lower=True), root.T, lower=True).T
        return spread @ (spread[: len(seen)].T @ sums[1:, 0]), spread
