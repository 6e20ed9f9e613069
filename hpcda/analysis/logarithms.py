"""What an analysis of logarithms does with observations that are in the variables' own units.

A prediction h is then an exponential of the analysed values. A straight line through the members'
h and their logarithms overshoots an observation in the tail by far. The logarithm of h is nearly
linear, though, so h is replaced by its tangent at a value c:

    g = c (1 + ln(h / c)).

With c the observed value, this is the same as assimilating its logarithm with the relative error.
It is the first of the Gauss-Newton passes in :mod:`hpcda.analysis.iteration`; the others move c to
the analysis, and so also serve observations that are noisy, zero or negative.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.arrays import Bools, Floats
from hpcda.grids.held import Held
from hpcda.grids.slab import Slab, copies, values_of
from hpcda.observations.block import Observed
from hpcda.observations.sets import ObservationSet
from hpcda.state import transforms
from hpcda.state.state import State


def for_logarithms(observations: ObservationSet, observed: Observed, state: State) -> Observed:
    """``observed`` as the method is to see it, while the state does not yet hold logarithms."""
    if not any(variable.logarithmic for variable in state.analysed):
        return observed
    direct, derived = logarithmic_rows(observations, observed, state)
    rows = np.flatnonzero((direct | derived) & (observed.predicted > 0).all(axis=1))
    logs = np.log(observed.predicted[rows])
    # An operator may itself take a logarithm, as that of radar reflectivity does.
    kept = direct[rows] | (_skewness(logs) < _skewness(observed.predicted[rows]))
    rows, median = rows[kept], np.exp(moments(logs)[0][kept])
    tangent = np.full(len(observed.value), np.nan)
    tangent[rows] = np.maximum(
        observed.value[rows], np.minimum(observed.network.error[rows], median)
    )
    is_held = isinstance(state.values[0], Held)  # then nothing samples them again
    restore = transforms.from_logarithms([] if is_held else state.analysed, state.values)

    def linear(predicted: Floats) -> Floats:
        c, result = tangent[rows, None], predicted.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            result[rows] = c * (1 + np.log(predicted[rows] / c))
        return result

    def resample(slabs: Sequence[Slab]) -> Floats:
        restore(values_of(trial := copies(slabs)))
        return linear(observed.sample(trial))

    # The operators themselves would sample the logarithms.
    changes = {"predicted": linear(observed.predicted), "tangent": tangent, "resample": resample}
    return replace(observed, operators=(), **changes)  # type: ignore[arg-type]


def logarithmic_rows(
    observations: ObservationSet, observed: Observed, state: State
) -> tuple[Bools, Bools]:
    """The rows that observe a logarithmic variable, and those whose operator reads one."""
    direct, reads = np.zeros(len(observed.value), bool), np.zeros((len(observations), 1))
    for variable in (each for each in state.analysed if each.logarithmic):
        direct |= observed.observes(variable.name)
        for operator in observations.operators:
            rows = operator.index[operator.reads(variable.slab, variable.rows)]
            reads[rows[rows >= 0]] = 1.0
    return direct, observations.screened(reads)[:, 0] > 0


@contextmanager
def same_means(slabs: Sequence[Slab], observed: Observed | None = None) -> Iterator[None]:
    """Keep the members' mean in its own units, while the spread of their logarithms is changed."""
    parts = [slab.values[:, :, rows] for slab in slabs for rows in slab.layout.logarithmic]
    means = [_log_of_mean(part) for part in parts]
    if observed and observed.tangent is not None:
        rows = np.flatnonzero(np.isfinite(observed.tangent))
        c = observed.tangent[rows, None]
        before = _log_of_mean(observed.predicted[rows] / c)
    yield
    for part, mean in zip(parts, means, strict=True):
        part += mean - _log_of_mean(part)
    if observed and observed.tangent is not None:
        observed.predicted[rows] += c * (before - _log_of_mean(observed.predicted[rows] / c))


def noise_in_logarithms(logarithms: Floats, size: Floats) -> Floats:
    """The deviation of noise in ``logarithms`` (..., members) that adds the variance ``size``²."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = 2 * np.log(size) - _log_of_mean(2 * logarithms)[..., 0]
        return np.asarray(np.nan_to_num(np.sqrt(np.logaddexp(0, ratio))))


def _log_of_mean(logarithms: Floats) -> Floats:
    largest = logarithms.max(axis=-1, keepdims=True)
    return np.asarray(largest + np.log(np.exp(logarithms - largest).mean(axis=-1, keepdims=True)))


def _skewness(values: Floats) -> Floats:
    mean, variance = moments(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.abs(((values - mean[:, None]) ** 3).mean(axis=1)) / variance**1.5)
