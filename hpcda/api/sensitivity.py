"""What observations do to a forecast quantity, estimated from an ensemble with no adjoint.

Anomalies are over √(N − 1): J those of the quantity, and Y those of the predicted observations,
also over their errors σ. The sensitivity is then J (I + YᵀY)⁻¹ Yᵀ / σ.
"""

import numpy as np
from numpy.typing import ArrayLike

from hpcda.analysis.targeting import Ranking, choose_greedily, scaled_anomalies
from hpcda.arrays import Floats
from hpcda.errors import InputError


def observation_sensitivity(quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike) -> Floats:
    """Estimate how much the analysed mean of a quantity depends on each observed value.

    Parameters
    ----------
    quantity : array_like, (members,) or (quantities, members)
        Any number computed from each member before the analysis, at the observations' time or a
        later one.
    predicted : array_like, (p, members)
        The same members' predictions of the p observations.
    error : float or array_like, (p,)
        The standard deviations of the observations' errors, which are independent.

    Returns
    -------
    ndarray, (p,) or (quantities, p)
        The derivative with respect to each observation. Multiplied by the innovations, it gives
        each observation's impact on the quantity.
    """
    target, scaled, errors = _prepared(quantity, predicted, error)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    result = (target @ right.T * (singular / (1 + singular**2))) @ left.T / errors
    return result[0] if np.ndim(quantity) == 1 else result


def rank_sites(quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike, count: int) -> Ranking:
    """Choose the sites whose observation would remove the most variance from a quantity.

    Each chosen site is assimilated before the next is chosen. No observed value is needed.

    Parameters
    ----------
    quantity : array_like, (members,) or (quantities, members)
        Any number computed from each member. The variances of several quantities are summed.
    predicted : array_like, (candidates, members)
        What each member predicts at each candidate site.
    error : float or array_like, (candidates,)
        The standard deviation of the error that an observation would have there.
    count : int
        How many sites to choose.

    Returns
    -------
    sites : ndarray of int, (count,)
        The chosen rows of ``predicted``, with the most useful first.
    removed : ndarray, (count,)
        The variance that each site removes once those before it are observed.
    """
    target, scaled, _ = _prepared(quantity, predicted, error)
    if not 1 <= count <= len(scaled):
        raise InputError(f"count must be from 1 to the {len(scaled)} candidates, not {count}.")

    def best(gains: Floats, table: Floats) -> tuple[int, Floats]:
        return int(gains.argmax()), table[gains.argmax()]

    return choose_greedily(target.T @ target, scaled, count, best)


def _prepared(
    quantity: ArrayLike, predicted: ArrayLike, error: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """Check the arguments. Returns the scaled anomalies J and Y, and the errors σ.

    J is the quantity's, and Y is the predictions' divided by σ.
    """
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
