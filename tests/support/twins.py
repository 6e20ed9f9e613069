"""Plain NumPy versions of the local analyses, written from the equations, one point at a time."""

import numpy as np
import scipy.linalg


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


def transform(method, y, s):
    """T and K with xᵃ = T x and k = K x, and whether `pi` fell back."""
    n = y.shape[1]
    if method == "pi":
        # In the basis of Y's rows, so that the null space of C adds no rounding of its own.
        u, sigma, vt = np.linalg.svd(y, full_matrices=False)
        b = sigma[:, None] * (u.T @ (y + s))
        shifted = b @ vt.T + np.eye(len(b)) / 4
        roots = np.linalg.eigvals(shifted)
        if not np.any((roots.real <= 0) & (abs(roots.imag) <= -0.01 * roots.real)):
            small = np.linalg.inv(np.eye(len(b)) / 2 + scipy.linalg.sqrtm(shifted).real)
            t = np.eye(n) - vt.T @ small @ small @ b
            return t, (u * sigma) @ small.T @ vt @ t, False
    u, sigma, vt = np.linalg.svd(y, full_matrices=False)
    gain = (u * (sigma / (1 + sigma**2))) @ vt
    if method == "letkf":
        return np.eye(n) + (vt.T * (1 / np.sqrt(1 + sigma**2) - 1)) @ vt, gain, False
    return np.eye(n) - (y + s).T @ gain, gain, method == "pi"


def covariance(network, metric):
    """R, block-diagonal."""
    distance = metric.distance(network.position[:, None], network.position[None])
    together = (network.subdomain[:, None] == network.subdomain) & (
        network.group[:, None] == network.group
    )
    scale = np.where(network.error_scale > 0, network.error_scale, 1.0)[:, None]
    correlated = np.exp(-distance / scale) * together * (network.error_scale > 0)
    np.fill_diagonal(correlated, 1.0)
    return correlated * np.outer(network.error, network.error)


def mixture_weights(innovations, anomalies, r, gamma, blend):
    n = anomalies.shape[1]
    if not len(r):
        return np.full(n, 1 / n)
    root = np.linalg.cholesky(r)
    e, y = np.linalg.solve(root, innovations), np.linalg.solve(root, anomalies)
    u, sigma, _ = np.linalg.svd(y, full_matrices=False)
    # Outside the span of the anomalies, every member has the same innovation.
    logs = -0.5 * ((u.T @ e) ** 2 / (1 + gamma**2 * sigma[:, None] ** 2 / (n - 1))).sum(axis=0)
    alpha = np.exp(logs - logs.max())
    return blend * alpha / alpha.sum() + (1 - blend) / n


def resample(alpha, draw):
    n = len(alpha)
    picks = np.minimum(np.searchsorted(np.cumsum(alpha), (draw + np.arange(n)) / n, "right"), n - 1)
    copies = np.bincount(picks, minlength=n)
    parents = np.arange(n)
    parents[copies == 0] = np.repeat(np.arange(n), np.maximum(copies - 1, 0))
    return parents


def mix(members, perturbations, pulls, alpha, parents, gamma):
    centres = members + pulls
    mean = alpha @ centres
    centres = centres.mean() + np.sqrt(1 - gamma**2) * (centres - centres.mean())
    n = len(alpha)
    variance = alpha @ (centres - alpha @ centres) ** 2 * n / (n - 1) + perturbations.var(ddof=1)
    new = centres[parents] + perturbations
    return mean + (new - new.mean()) * np.sqrt(variance / new.var(ddof=1))


def analyse(case, perturbations, draws=None, gamma=0.8, blend=0.3):
    """The analysis of a `tests.support.problems.Problem` on one rank, and its fallbacks."""
    layout, network, local = case.layout, case.observed.network, case.localization
    metric, n = layout.grid.metric, case.members
    mixes = case.method == "mixture"
    shrink = gamma if mixes else 1.0
    middle = case.observed.predicted.mean(axis=1)
    y = case.inflation * (case.observed.predicted - middle[:, None])
    d = case.observed.value - middle
    s = np.zeros_like(y) if perturbations is None else perturbations
    correlated = network.error_scale.any()
    r = covariance(network, metric) if correlated or mixes else None
    result, fallbacks, alphas = case.prior.reshape(-1, case.rows, n).copy(), 0, {}
    for column, (position, home) in enumerate(zip(layout.positions, layout.subdomain, strict=True)):
        across = taper(local.taper, metric.distance(position, network.position), local.reach)
        own = network.subdomain == home
        if case.disjoint:
            across = across * own
        if mixes and home not in alphas:
            block = r[np.ix_(own, own)]
            alphas[home] = mixture_weights(d[own, None] - y[own], y[own], block, gamma, blend)
        solved = {}
        for row, members in enumerate(result[column]):
            rho = across
            if local.vertical_radius:
                level = layout.levels[column % len(layout.levels), row]
                gap = np.nan_to_num(abs(level - network.level))
                shape = "gaspari-cohn" if local.taper == "none" else local.taper
                rho = rho * taper(shape, gap, local.vertical_radius)
            near = rho > 0
            if np.isnan(members).any() or not (near.any() or case.where == "everywhere"):
                continue
            x = case.inflation * (members - members.mean())
            members[:] = members.mean() + x
            if not near.any():
                continue
            if rho.tobytes() not in solved:
                both = np.column_stack([y, s, d])[near] * np.sqrt(rho[near, None] / (n - 1))
                if correlated:
                    both = np.linalg.solve(np.linalg.cholesky(r[np.ix_(near, near)]), both)
                else:
                    both /= network.error[near, None]
                ys, ss, ds = both[:, :n], both[:, n:-1], both[:, -1]
                t, gain, fell = transform("pi" if mixes else case.method, shrink * ys, ss)
                solved[rho.tobytes()] = t, gain, ys, ds
                fallbacks += fell
            t, gain, ys, ds = solved[rho.tobytes()]
            xa, k = t @ (shrink * x), gain @ (shrink * x)
            if mixes:
                parents = resample(alphas[home], draws[home])
                members[:] = mix(members, xa, k @ (ds[:, None] - ys), alphas[home], parents, gamma)
            else:
                members[:] = members.mean() + k @ ds + xa
    return result.reshape(case.prior.shape), fallbacks
