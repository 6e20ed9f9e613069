"""Dense Kalman algebra on a :class:`Problem` of one rank, with any method's settings."""

import numpy as np

from hpcda import schema
from hpcda.config.method import METHODS, Choice, sections_of
from hpcda.grids.slab import Slab
from tests.support.problems import SEED


def build(problem, method, model=None, members=None, **tables):
    sections = {
        name: schema.parse(kind, tables.pop(name, {}), name)
        for name, kind in sections_of(method).items()
    }
    assert not tables
    choice = Choice(method, METHODS[method], SEED, sections)
    return choice.build(members or problem.members, [problem.layout], model)


def analyse(problem, method, **tables):
    """The analysed values and the outcome."""
    slab = Slab(problem.layout, problem.prior.copy())
    outcome = build(problem, method, **tables).analyse([slab], problem.observed, 3)
    return slab.values, outcome


def operator(problem):
    """H, (observations, values)."""
    size = problem.prior[..., 0].size
    identity = np.eye(size).reshape(*problem.prior.shape[:3], size)
    return problem.observed.operators[0].samplers[0](identity)


def distances(problem, a, b):
    return problem.layout.grid.metric.distance(a[:, None], b[None])


def error_covariance(problem):
    return problem.r if problem.error_scale else np.diag(problem.observed.network.error**2)


def gain(covariance, h, r):
    return covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + r)


def flat(values):
    return values.reshape(-1, values.shape[-1])


def split(values):
    """The mean and the anomalies of each value."""
    mean = flat(values).mean(axis=1)
    return mean, flat(values) - mean[:, None]
