"""What observations do to a forecast quantity, estimated from an ensemble with no adjoint.

Anomalies are over √(N − 1): J those of the quantity, and Y those of the predicted observations,
also over their errors σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcda.arrays import Floats, Ints
from hpcda.errors import InputError


class Ranking(NamedTuple):
    """Sites in the order in which to observe them."""

    sites: Ints  #: rows of the candidates
    removed: Floats  #: the variance that each removes once those before it are observed


def observation_sensitivity(quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike) -> Floats:
    """∂(analysed mean of a quantity) / ∂(each observed value) = J (I + YᵀY)⁻¹ Yᵀ / σ.

    ``quantity`` is (members,), or (quantities, members): any number computed from each member
    before the analysis, at the observations' time or a later one. ``predicted`` (p, members)
    holds the same members' predictions of observations with independent errors ``error``, a
    number or (p,). The result is (p,) or (quantities, p); times the innovations, it is each
    observation's impact on the quantity.
    """
    target, scaled, errors = _prepared(quantity, predicted, error)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    result = (target @ right.T * (singular / (1 + singular**2))) @ left.T / errors
    return result[0] if np.ndim(quantity) == 1 else result


def rank_sites(quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike, count: int) -> Ranking:
    """The ``count`` candidates that would remove the most variance, summed over the quantities.

    The arguments are those of :func:`observation_sensitivity`, with a row of ``predicted`` for
    each candidate. No observed value is needed.
    """
    target, scaled, _ = _prepared(quantity, predicted, error)
    if not 1 <= count <= len(scaled):
        raise InputError(f"count must be from 1 to the {len(scaled)} candidates, not {count}.")

    def best(gains: Floats, table: Floats) -> tuple[int, Floats]:
        return int(gains.argmax()), table[gains.argmax()]

    return choose_greedily(target.T @ target, scaled, count, best)


def choose_greedily(
    gram: Floats,
    candidates: Floats,
    count: int,
    best: Callable[[Floats, Floats], tuple[int, Floats]],
) -> Ranking:
    """Choose one site at a time, by the variance |JPy|² / (1 + yᵀPy) that it removes.

    ``gram`` is JᵀJ (members, members) and ``candidates`` is Y. P, the covariance in the space of
    the members, starts as I and takes in each choice, so that no site is chosen for what another
    has already told. ``best`` takes the candidates' gains and a table of them, and returns the
    winner's place (−1 if it is on another rank) and its entry. Sums run along rows only, so that
    other candidates do not change the bits of a gain.
    """
    table = np.stack([candidates, candidates, np.zeros_like(candidates)], axis=1)
    y, py, gpy = table.swapaxes(0, 1)
    for member, row in enumerate(gram):
        gpy += y[:, member, None] * row
    taken, sites, removed = np.zeros(len(table), bool), [], []
    for _ in range(count):
        gains = (py * gpy).sum(axis=1) / (1 + (y * py).sum(axis=1))
        site, winner = best(np.where(taken, -np.inf, gains), table)
        total = 1 + (winner[0] * winner[1]).sum()
        sites.append(site)
        removed.append((winner[1] * winner[2]).sum() / total)
        taken |= np.arange(len(table)) == site
        table[:, 1:] -= ((y * winner[1]).sum(axis=1) / total)[:, None, None] * winner[1:]
    return Ranking(np.array(sites, np.int64), np.array(removed))


def scaled_anomalies(members: Floats) -> Floats:
    """Rows (n, members) less their means, over √(N − 1)."""
    return (members - members.mean(axis=1, keepdims=True)) / np.sqrt(members.shape[1] - 1)


def _prepared(
    quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """J, Y and σ."""
    target, rows, errors = (
        np.ma.filled(np.ma.asarray(each, np.float64), np.nan)
        for each in (quantity, predicted, error)
    )
    if rows.ndim != 2 or target.ndim not in (1, 2) or not 2 <= target.shape[-1] == rows.shape[1]:
        raise InputError(
            f"quantity has shape {target.shape} and predicted {rows.shape}. They must be "
            "(members,) or (quantities, members), and (observations, members), with at least two "
            "members."
        )
    if errors.shape not in ((), rows.shape[:1]) or not (errors > 0).all():
        raise InputError(f"error must be above zero: one number, or {len(rows)} of them.")
    if not (np.isfinite(target).all() and np.isfinite(rows).all()):
        raise InputError("quantity and predicted must be finite. Leave out masked values.")
    errors = np.broadcast_to(errors, len(rows))
    return scaled_anomalies(np.atleast_2d(target)), scaled_anomalies(rows) / errors[:, None], errors
