"""Choose the sites whose observation would remove the most variance from a forecast quantity.

Anomalies are over √(N − 1): J those of the quantity, and Y those of the predicted observations,
also over their errors σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints


class Ranking(NamedTuple):
    """Sites in the order in which to observe them."""

    sites: Ints  #: rows of the candidates
    removed: Floats  #: the variance that each removes once those before it are observed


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
