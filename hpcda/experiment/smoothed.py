"""Scores of the fixed-lag smoother, which speak of a state some cycles back."""

import math

import numpy as np

from hpcda._kernels import verification
from hpcda.analysis.protocol import Outcome
from hpcda.arrays import Floats
from hpcda.experiment.protocol import Experiment


def score_smoother(
    experiment: Experiment, outcome: Outcome, truth: list[Floats] | None
) -> dict[str, float]:
    """The error and spread of the oldest state. Collective."""
    terms = []
    for number, values in enumerate(outcome.smoothed):
        entries, shape, then = values.reshape(-1, values.shape[-1]), values.shape[:3], None
        if truth is not None:
            unknown = np.full((*shape, outcome.lag), np.nan)
            past = experiment.fields.get(("past truth", number), unknown)
            then = past[..., 0].flatten()
            now = truth[number].reshape(*shape, 1)
            experiment.fields["past truth", number] = np.concatenate([past[..., 1:], now], axis=3)
        terms.append(verification.against_truth(entries, then, None))
    count, variance, error = experiment.world.sum(np.concatenate(terms))[:3].tolist()
    sums = {"spread_smoother": variance, **({} if truth is None else {"rmse_smoother": error})}
    return {name: math.sqrt(total / count) if count else math.nan for name, total in sums.items()}
