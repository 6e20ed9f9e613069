"""The NumPy reference filters against closed forms and a dense Kalman filter."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from hpcda.analysis import reference


class Site:
    """A linear problem in the paper's own terms, and its scaled form."""

    def __init__(self, p, N, n=4):
        rng = np.random.default_rng(p)
        self.members, self.H = 3 + rng.standard_normal((n, N)), rng.standard_normal((p, n))
        error, taper = rng.uniform(1.5, 3, p), rng.uniform(0.2, 1, p)
        self.R, self.P = np.diag(error**2 / taper), np.cov(self.members)
        self.mean, self.Xf = self.members.mean(axis=1), anomalies(self.members)
        self.y = self.H @ self.mean + rng.standard_normal(p)
        self.noise = anomalies(error[:, None] * rng.standard_normal((p, N)))
        self.innovation = self.y - self.H @ self.mean
        self.Y, self.d, self.S = (
            reference.scale(each, error, taper, N)
            for each in (self.H @ self.Xf, self.innovation, self.noise)
        )
        self.K = self.P @ self.H.T @ np.linalg.inv(self.H @ self.P @ self.H.T + self.R)


def anomalies(members):
    return members - members.mean(axis=1, keepdims=True)


@pytest.fixture(params=[(1, 6), (3, 12), (20, 9)], ids=str)
def site(request):
    return Site(*request.param)


def test_letkf_has_the_kalman_mean_and_covariance(site):
    w, W = reference.letkf(site.Y, site.d)
    members = reference.update(site.members, w, W)
    np.testing.assert_allclose(members.mean(axis=1), site.mean + site.K @ site.innovation)
    np.testing.assert_allclose(np.cov(members), site.P - site.K @ site.H @ site.P)
    np.testing.assert_allclose(W, W.T, atol=1e-14)


def test_enkf_is_the_kalman_update_of_each_member(site):
    members = reference.update(site.members, *reference.enkf(site.Y, site.d, site.S))
    innovations = site.y[:, None] - site.noise - site.H @ site.members
    np.testing.assert_allclose(members, site.members + site.K @ innovations)


def test_pi_satisfies_equations_10_and_11_as_printed(site):
    w, W = reference.pi(site.Y, site.d, site.S)
    N, HXf, R_inverse = len(W), site.H @ site.Xf, np.linalg.inv(site.R)
    C = HXf.T @ R_inverse @ (HXf + site.noise) / (N - 1)
    root = np.linalg.inv(W.T) - np.eye(N) / 2
    np.testing.assert_allclose(root @ root, C + np.eye(N) / 4, atol=1e-12)
    assert np.linalg.eigvals(root).real.min() > 0
    Xa = site.Xf @ W
    increment = Xa @ (site.H @ Xa).T @ R_inverse @ site.innovation / (N - 1)
    np.testing.assert_allclose(site.Xf @ w, increment)


def test_pi_takes_the_principal_root():
    # One observation of the value itself, with YᵀY = 2: the anomalies shrink by 1 / (½ + √2¼).
    Y = np.array([[1.0, -1.0]])
    w, W = reference.pi(Y, np.array([3.0]), 0 * Y)
    np.testing.assert_allclose(Y @ W, Y / 2)
    np.testing.assert_allclose(Y @ w, [3 * 2 / 4])


def test_pi_without_a_root_is_enkf():
    Y, d = np.array([[1.0, -1.0]]), np.array([3.0])  # with S = −2Y, C has the eigenvalue −2
    w, W = reference.pi(Y, d, -2 * Y)
    np.testing.assert_allclose(Y @ w, [3 * 2 / 3])
    np.testing.assert_allclose(Y @ W, Y * (1 + 2 / 3))


def test_mixture_weights_are_blended_likelihoods(site):
    covariance = 0.8**2 * site.H @ site.P @ site.H.T + site.R
    likelihood = multivariate_normal(site.y, covariance).pdf((site.H @ site.members).T)
    expected = 0.3 * likelihood / likelihood.sum() + 0.7 / len(likelihood)
    np.testing.assert_allclose(reference.mixture_weights(site.Y, site.d, 0.8, 0.3), expected)


def test_resampling_keeps_survivors_in_place_and_is_unbiased():
    alpha = np.array([0.05, 0.55, 0.0, 0.4])
    assert list(reference.resample(alpha, 0.5)) == [1, 1, 3, 3]
    picks = [reference.resample(alpha, draw) for draw in (np.arange(100) + 0.5) / 100]
    np.testing.assert_allclose(np.bincount(np.ravel(picks)) / 400, alpha)


def test_the_mixture_has_the_mean_and_variance_of_its_gaussians(site):
    gamma, N = 0.8, site.members.shape[1]
    alpha = reference.mixture_weights(site.Y, site.d, gamma, 1.0)
    parents = reference.resample(alpha, 0.4)
    members = reference.mixture(site.members, site.Y, site.d, site.S, alpha, parents, gamma)
    Pa = np.cov(gamma * site.Xf @ reference.pi(gamma * site.Y, site.d, site.S)[1])
    K = Pa @ site.H.T @ np.linalg.inv(site.R)
    centres = site.members + K @ (site.y[:, None] - site.H @ site.members)
    between = (1 - gamma**2) * np.cov(centres, aweights=alpha, ddof=0) * N / (N - 1)
    np.testing.assert_allclose(members.mean(axis=1), centres @ alpha)
    np.testing.assert_allclose(members.var(axis=1, ddof=1), np.diag(Pa + between))


def test_the_mixture_with_gamma_one_and_equal_weights_is_pi(site):
    N, scaled = site.members.shape[1], (site.Y, site.d, site.S)
    members = reference.mixture(site.members, *scaled, np.full(N, 1 / N), np.arange(N), 1.0)
    np.testing.assert_allclose(members, reference.update(site.members, *reference.pi(*scaled)))
