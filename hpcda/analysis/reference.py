"""The local filters in plain NumPy, to be read beside their papers.

The compiled kernels compute the same analyses faster, and are tested against this file. Equation
and section numbers are those of Klimova (2023), "A local ensemble data assimilation algorithm for
nonlinear geophysical models", Siberian J. Num. Math. 26(1), 27-42, doi:10.15372/SJNM20230103.

Each function analyses one site: the n values that share the same p observations and tapers, such
as a grid point or a column. With N members, the symbols are:

======  ======  ===============================================================================
Xf, Xa  (n, N)  The forecast and analysis anomalies: the members minus their mean
Y       (p, N)  HXf, the members' predicted observations minus their mean, scaled
d       (p,)    The innovation: the observations minus the mean prediction, scaled
S       (p, N)  Observation perturbations, drawn from N(0, R) and centred, scaled
w       (N,)    The weights of the mean: the analysis mean is the forecast mean plus Xf w
W       (N, N)  The transform of the anomalies: Xa = Xf W
======  ======  ===============================================================================

"Scaled" means multiplied by R^(−½) / √(N − 1), as :func:`scale` does. R and N − 1 then drop out
of the equations: the paper's (HXf)ᵀ R⁻¹ HXf / (N − 1) is YᵀY.
"""

import numpy as np
from scipy.linalg import sqrtm

from hpcda.arrays import Floats, Ints

#: π gives way to ``enkf`` if C + ¼I has an eigenvalue this near the negative axis, in radians.
FALLBACK_ANGLE = 0.01


def scale(values: Floats, error: Floats, taper: Floats, N: int) -> Floats:
    """Scale ``values`` (p,) or (p, N) for observations with independent errors (p,).

    The ``taper`` (p,) falls from 1 to 0 with distance and multiplies R⁻¹. Section 5.2 prints it
    on R, which would trust an observation the more the farther away it is.
    """
    return (values.T * np.sqrt(taper / (N - 1)) / error).T


def update(members: Floats, w: Floats, W: Floats) -> Floats:
    """Return the analysis members (n, N), from the forecast ``members`` and a filter's weights."""
    mean = members.mean(axis=1, keepdims=True)
    Xf = members - mean
    return mean + Xf @ w[:, None] + Xf @ W


def pi(Y: Floats, d: Floats, S: Floats, exact_gain: bool = False) -> tuple[Floats, Floats]:
    """Return w and W of the ensemble π-algorithm (section 4.1).

    It approximates the stochastic filter. The anomalies are transformed first, by the solution of
    Πᵀ Πᵀ + Πᵀ = C, and the mean then moves with the gain K = Pa Hᵀ R⁻¹ of those new anomalies.

    That gain is only near Kalman's. With ``exact_gain`` the mean takes the one of :func:`gain`.

    The paper takes the solution for granted. Where there is none, we use :func:`enkf`.
    """
    I = np.eye(Y.shape[1])  # noqa: E741
    C = Y.T @ (Y + S)  # below (11); it is not symmetric
    if not has_principal_root(C + I / 4):
        return enkf(Y, d, S)
    Pi = (sqrtm(C + I / 4).real - I / 2).T  # below (11), which gives Πᵀ
    W = np.linalg.inv(I + Pi)  # (11): Xaᵀ = (I + Πᵀ)⁻¹ Xfᵀ
    w = W @ (Y @ W).T @ d  # (10): the mean moves by Xa (HXa)ᵀ R⁻¹ (y − h̄) / (N − 1)
    return (gain(Y) @ d if exact_gain else w), W


def has_principal_root(matrix: Floats) -> bool:
    """Tell whether every eigenvalue is clear of the negative axis, where the root is undefined."""
    eigenvalues = np.linalg.eigvals(matrix)
    return bool(np.all(abs(eigenvalues.imag) > -FALLBACK_ANGLE * eigenvalues.real))


def enkf(Y: Floats, d: Floats, S: Floats) -> tuple[Floats, Floats]:
    """Return w and W of the ensemble Kalman filter with perturbed observations (section 4.2).

    The anomalies follow Xa = Xf − K (HXf + S), with the exact gain K. The sign of S is that of
    section 4.1; section 4.2 has the other, which gives the same distribution.
    """
    G = gain(Y)
    return G @ d, np.eye(Y.shape[1]) - G @ (Y + S)


def letkf(Y: Floats, d: Floats) -> tuple[Floats, Floats]:
    """Return w and W of the local ensemble transform Kalman filter.

    W = (I + YᵀY)^(−½) is the symmetric root, which keeps the anomalies centred and gives them
    the covariance (6) without perturbing the observations (Hunt, Kostelich and Szunyogh, 2007).
    """
    _, s, Vt = np.linalg.svd(Y, full_matrices=False)
    W = np.eye(Y.shape[1]) + (Vt.T * (1 / np.sqrt(1 + s**2) - 1)) @ Vt
    return gain(Y) @ d, W


def gain(Y: Floats) -> Floats:
    """Return G = (I + YᵀY)⁻¹ Yᵀ, (N, p). The Kalman gain (5) on scaled observations is Xf G.

    The singular values s of Y keep it accurate when the observations are very precise.
    """
    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    return (Vt.T * (s / (1 + s**2))) @ U.T


def mixture(
    members: Floats,
    Y: Floats,
    d: Floats,
    S: Floats,
    alpha: Floats,
    parents: Ints,
    gamma: float,
    exact_gain: bool = False,
) -> Floats:
    """Return the analysis members (n, N) of the Gaussian-mixture filter (sections 4.2 and 4.3).

    Each of the forecast ``members`` (n, N) is the centre of a Gaussian whose covariance is
    ``gamma``² times the ensemble's (9). The weights ``alpha`` come from :func:`mixture_weights`
    and the ``parents`` from :func:`resample`; all the sites of a subdomain share them.
    """
    N = members.shape[1]
    Xf = gamma * (members - members.mean(axis=1, keepdims=True))  # below (9)
    innovations = d[:, None] - Y  # a column for each centre
    w, W = pi(gamma * Y, innovations, S, exact_gain)
    Xa = Xf @ W  # (11)
    centres = members + Xf @ w  # (4), with the gain of (10)
    mean = centres @ alpha[:, None]  # (1)
    beta = np.sqrt(1 - gamma**2)
    centres = beta * centres + (1 - beta) * centres.mean(axis=1, keepdims=True)  # (13)

    # The rest is ours, since the paper does not say which anomaly goes with which centre. A centre
    # and its own anomaly are correlated, so their sum needs rescaling to the mixture's variance.
    sample = centres[:, parents] + Xa
    sample -= sample.mean(axis=1, keepdims=True)
    between = (centres - centres @ alpha[:, None]) ** 2 @ alpha * N / (N - 1)
    wanted, actual = Xa.var(axis=1, ddof=1) + between, sample.var(axis=1, ddof=1)  # (2)
    return mean + sample * np.sqrt(wanted / np.where(actual > 0, actual, np.inf))[:, None]


def mixture_weights(Y: Floats, d: Floats, gamma: float, weight_blend: float) -> Floats:
    """Return the weights α (N,) of the Gaussians in one subdomain (section 4.4).

    Y and d hold the subdomain's own observations, with no taper. ``weight_blend`` is the w of (14).
    With ``gamma = "auto"``, both numbers come from :mod:`hpcda.analysis.mixture_choice`.
    """
    N = Y.shape[1]
    # (7): αᵢ ∝ exp(−½ eᵢᵀ (γ² H Pf Hᵀ + R)⁻¹ eᵢ), where eᵢ is member i's innovation. The eᵢ differ
    # only along the singular vectors U of Y, in which that matrix is diagonal.
    U, s, _ = np.linalg.svd(Y, full_matrices=False)
    e = U.T @ (d[:, None] - Y)
    log_alpha = -0.5 * (N - 1) * (e**2 / (1 + gamma**2 * s[:, None] ** 2)).sum(axis=0)
    alpha = np.exp(log_alpha - log_alpha.max())
    return weight_blend * alpha / alpha.sum() + (1 - weight_blend) / N  # (14)


def resample(alpha: Floats, draw: float) -> Ints:
    """Return the Gaussian (N,) that each new member comes from, given a uniform ``draw`` in [0, 1).

    Gaussian i gets about N αᵢ members (section 4.2), by systematic resampling. The order is ours:
    one that survives keeps its own member, and its copies replace those that do not.
    """
    N = len(alpha)
    picks = np.searchsorted(np.cumsum(alpha), (draw + np.arange(N)) / N, side="right")
    copies = np.bincount(np.minimum(picks, N - 1), minlength=N)
    parents = np.arange(N)
    parents[copies == 0] = np.repeat(np.arange(N), np.maximum(copies - 1, 0))
    return parents
