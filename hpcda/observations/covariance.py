"""The covariance R of the observations' errors, where it is not diagonal.

A local analysis needs independent observations, since it tapers each by its own distance. So the
innovations and the predicted anomalies of each block are first multiplied by the symmetric
R^(−½). Of all the ways to whiten, that one leaves each result closest to its own observation, whose
place it keeps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.errors import InputError
from hpcda.parallel.world import World

#: The most rows in a block, whose factor is dense.
LARGEST_BLOCK = 5000
#: The numbers in the factors that a rank keeps, 256 MB. Further ones are computed for each use.
_KEPT = 1 << 25
#: Errors that differ by more than this factor would cost the eigenvalues of R too many digits.
_WIDE = 100.0


class Errors(Protocol):
    """A map W for which W R Wᵀ is diagonal, with the squares of the network's errors.

    Each method takes and returns an array (p, k) in the values' units, and is collective.
    """

    #: Whether a table declares a correlation, which a method may not ignore.
    correlated: bool

    def whiten(self, rows: Floats) -> Floats:
        """W rows."""

    def colour(self, rows: Floats) -> Floats:
        """W⁻¹ rows."""

    def adjoint(self, rows: Floats) -> Floats:
        """Wᵀ rows."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of one subdomain, whose errors correlate with each other and with no others."""

    rows: Ints
    #: Computes their covariance.
    covariance: Callable[[], Floats]
    #: Names one of the rows, by its number within the block, for a message.
    where: Callable[[int], str] = str


class BlockErrors:
    """A block-diagonal R. Rows outside the ``blocks`` are independent, and are left as they are."""

    correlated = True

    def __init__(self, world: World, error: Floats, blocks: Sequence[Block]) -> None:
        self._world, self._error, self.blocks = world, error[:, None], blocks
        self._factors: dict[Block, tuple[Floats, Floats]] = {}
        self._room = _KEPT

    def whiten(self, rows: Floats) -> Floats:
        return self._apply(rows, -1, before=0, after=1)

    def colour(self, rows: Floats) -> Floats:
        return self._apply(rows, 1, before=-1, after=0)

    def adjoint(self, rows: Floats) -> Floats:
        return self._apply(rows, -1, before=1, after=0)

    def _apply(self, rows: Floats, power: int, before: int, after: int) -> Floats:
        """σ^after (√R)^power σ^before rows, for the errors σ."""
        result = rows.copy()
        with self._world.together():
            for block in self.blocks:
                (vectors, roots), error = self._factor(block), self._error[block.rows]
                along = vectors.T @ (error**before * rows[block.rows])
                result[block.rows] = error**after * (vectors @ (roots[:, None] ** power * along))
        return result

    def _factor(self, block: Block) -> tuple[Floats, Floats]:
        if (factor := self._factors.get(block)) is None:
            factor = _decompose(block)
            if factor[0].size <= self._room:
                self._factors[block], self._room = factor, self._room - factor[0].size
        return factor


def _decompose(block: Block) -> tuple[Floats, Floats]:
    """The eigenvectors of a block's covariance, and the roots of its eigenvalues."""
    covariance = block.covariance()
    error = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(error, error)
    try:
        lower = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        lower = np.zeros((1, 1))
    if not np.diagonal(lower).min() > 1e-5:
        first, second = sorted(divmod(int(np.tril(correlation, -1).argmax()), len(error)))
        raise InputError(
            f"{block.where(first)} and {block.where(second)}: their errors correlate fully, "
            "because they share a position or because error_length_scale or error_vertical_scale "
            "is too long. Give each error an independent part, as with error_nugget = 0.2."
        )
    if error.max() > _WIDE * error.min():
        return tuple(np.linalg.svd(error[:, None] * lower)[:2])  # type: ignore[return-value]
    values, vectors = np.linalg.eigh(covariance)
    return vectors, np.sqrt(values)
