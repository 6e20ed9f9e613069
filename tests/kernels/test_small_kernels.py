import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hpcda._kernels import exact, philox, rows, verification
from hpcda.analysis.local.quadrature import letkf_rule, pi_rule
from hpcda.parallel.random import Random


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers that Salmon et al. publish with Random123.
        ([0] * 4, [0] * 2, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_known_answers(counter, key, expected):
    assert philox.block(counter, key) == expected


def test_draws_are_normal_and_depend_only_on_their_keys():
    random, indices = Random(1, "a"), np.arange(5000)
    draws = random.normal(4, indices, 9)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(random.uniform(4, indices), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(random.normal(4, indices[::-7].copy(), 3), draws[::-7, :3])
    others = [r.normal(c, indices, 9) for r, c in ((random, 5), (Random(2, "a"), 4))]
    others.append(Random(1, "b").normal(4, indices, 9))
    assert abs(np.corrcoef(np.hstack([draws, *others]).T) - np.eye(36)).max() < 0.06


@given(st.lists(st.floats(-1e300, 1e300), max_size=40), st.integers(0, 40))
def test_exact_sum_is_correctly_rounded_however_it_is_split(values, cut):
    terms = np.array(values).reshape(-1, 1)
    limbs = exact.accumulate(terms[:cut]) + exact.accumulate(terms[cut:])
    assert exact.rounded(limbs)[0] == math.fsum(values)


def test_exact_sum_of_values_that_are_not_finite():
    terms = np.array([[1, np.inf, np.inf, -np.inf], [np.nan, 1, -np.inf, 1]])
    sums = exact.rounded(exact.accumulate(terms))
    np.testing.assert_array_equal(sums, [np.nan, np.inf, np.nan, -np.inf])


def test_row_kernels():
    rng = np.random.default_rng(0)
    both = rng.standard_normal((9, 5))
    index, weights = rng.integers(8, size=(20, 3)), rng.standard_normal((20, 3))
    expected = (both[index] * weights[..., None])[:, :2].sum(axis=1)
    np.testing.assert_allclose(rows.moments(both), [both.mean(1), both.var(1, ddof=1)])
    both[8], index[:, 2], weights[:, 2] = np.nan, 8, 0
    np.testing.assert_allclose(rows.combine(both[:4], both[4:], index, weights), expected)
    found = rows.unpack(both[:4], both[4:], np.array([6, -1, 0]), 7.0)
    np.testing.assert_array_equal(found, [both[6], np.full(5, 7.0), both[0]])


def test_verification_terms():
    rng = np.random.default_rng(0)
    values, truth, ranks = rng.standard_normal((30, 6)), rng.standard_normal(30), np.zeros(7, int)
    error = values.mean(axis=1) - truth
    pairs = abs(values[:, None] - values[..., None]).mean(axis=(1, 2))
    crps = abs(values - truth[:, None]).mean(axis=1) - pairs / 2
    variance = values.var(axis=1, ddof=1)
    terms = verification.against_truth(values, truth, ranks)
    np.testing.assert_allclose(terms.T, [np.ones(30), variance, error**2, crps])
    assert list(ranks) == list(np.bincount((values < truth[:, None]).sum(axis=1), minlength=7))
    terms = verification.innovations(values, truth, np.full(30, 2.0))
    expected = [-error, error**2, variance + 4, error**2 / (variance + 4)]
    np.testing.assert_allclose(terms.T[1:], expected)


def test_quadrature_rules():
    def apply(rule, c):
        return (rule[1] / (c[:, None] + rule[0])).sum(axis=1)

    c = np.append(0, np.geomspace(1e-4, 1e5, 500))
    np.testing.assert_allclose(apply(letkf_rule(), c), (1 + c) ** -0.5, rtol=1e-11)
    # Wherever the solver accepts the two rules' agreement, the finer one must be right.
    angles = np.linspace(0, np.pi, 200)[:, None]
    z = (np.geomspace(1e-4, 1e6, 300) * np.exp(1j * angles)).ravel()
    fine, coarse = (apply(pi_rule(nodes), z - 0.25) for nodes in (44, 28))
    accepted = abs(fine - coarse) <= 1.5e-7
    assert abs(fine - 1 / (0.5 + np.sqrt(z)))[accepted].max() < 1e-9
    assert accepted[(z.real > 0.05) & (abs(z.imag) < z.real) & (abs(z) < 1e5)].all()
