"""The shipped reference filters on a whole problem, with a search and tapers of the tests' own."""

from unittest import mock

import numpy as np
import scipy.linalg

from hpcda.analysis import reference


def taper(shape, distance, radius):
    if shape == "none":
        return np.ones_like(distance)
    if shape == "boxcar":
        return (distance <= radius).astype(float)
    if shape == "gaussian":
        return np.exp(-0.5 * (3.65 * distance / radius) ** 2) * (distance <= radius * (1 + 1e-12))
    r = np.maximum(2 * distance / radius, 1e-300)
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    outer = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, np.maximum(outer, 1e-300), 0.0))


def in_singular_basis(pi):
    """`pi` for members turned so that the null space of C is exact, and adds no rounding.

    The printed formula loses digits where the observations are far more precise than the forecast.
    """

    def accurate(Y, d, S, *options):
        U, s, Vt = np.linalg.svd(Y, full_matrices=len(Y) < Y.shape[1])
        turned = np.zeros_like(Y)
        turned[:, : len(s)] = U * s
        w, W = pi(turned, d, S @ Vt.T, *options)
        return Vt.T @ w, Vt.T @ W @ Vt

    return accurate


def whiten(rows, case):
    """Divide by the errors, or by the symmetric root of R if it is not diagonal."""
    if case.error_scale:
        return np.linalg.solve(scipy.linalg.sqrtm(case.r), rows)
    return rows / case.observed.network.error[:, None]


@mock.patch.object(reference, "pi", in_singular_basis(reference.pi))
def analyse(case, perturbations, draws=None, gamma=0.8, blend=0.3):
    """The analysis of a `tests.support.problems.Problem` on one rank, and its fallbacks."""
    layout, network, local = case.layout, case.observed.network, case.localization
    metric, n = layout.grid.metric, case.members
    mixes = case.method == "mixture"
    middle = case.observed.predicted.mean(axis=1)
    y = case.inflation * (case.observed.predicted - middle[:, None])
    d = case.observed.value - middle
    s = np.zeros_like(y) if perturbations is None else perturbations
    rows = whiten(np.column_stack([y, s, d]), case) / np.sqrt(n - 1)

    def scaled(rho):
        near = rho > 0
        both = rows[near] * np.sqrt(rho[near, None])
        return both[:, :n], both[:, -1], both[:, n:-1]

    result, fallbacks, alphas = case.prior.reshape(-1, case.rows, n).copy(), 0, {}
    for column, (position, home) in enumerate(zip(layout.positions, layout.subdomain, strict=True)):
        across = taper(local.taper, metric.distance(position, network.position), local.reach)
        own = network.subdomain == home
        if case.disjoint:
            across = across * own
        if mixes and home not in alphas:
            alphas[home] = reference.mixture_weights(*scaled(1.0 * own)[:2], gamma, blend)
        sites = {}
        for row, members in enumerate(result[column]):
            rho = across
            if local.vertical_radius:
                level = layout.levels[column % len(layout.levels), row]
                gap = np.nan_to_num(abs(level - network.level))
                shape = "gaspari-cohn" if local.taper == "none" else local.taper
                rho = rho * taper(shape, gap, local.vertical_radius)
            if np.isnan(members).any() or not (rho.any() or case.where == "everywhere"):
                continue
            members[:] = members.mean() + case.inflation * (members - members.mean())
            if rho.any():
                sites.setdefault(rho.tobytes(), (rho, []))[1].append(row)
        for rho, site in sites.values():
            members, (Y, D, S) = result[column, site], scaled(rho)
            if mixes:
                parents = reference.resample(alphas[home], draws[home])
                members = reference.mixture(members, Y, D, S, alphas[home], parents, gamma)
            else:
                arguments = (Y, D) if case.method == "letkf" else (Y, D, S)
                members = reference.update(members, *getattr(reference, case.method)(*arguments))
            result[column, site] = members
            if case.method in ("pi", "mixture"):
                Y = gamma * Y if mixes else Y
                # Yᵀ(Y + S) and (Y + S)Yᵀ share their eigenvalues, but for zeros.
                C = Y.T @ (Y + S) if len(Y) > n else (Y + S) @ Y.T
                fallbacks += not reference.has_principal_root(C + np.eye(len(C)) / 4)
    return result.reshape(case.prior.shape), fallbacks
