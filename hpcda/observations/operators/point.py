"""Observations of a variable itself, at one place, level and time."""

from hpcda.observations.operators.sampling import Sampling
from hpcda.observations.sampler import ObservationOperator


def build(sampling: Sampling) -> ObservationOperator:
    """Interpolate the variable to the observations."""
    return sampling.operator(None, value=sampling.at_level(sampling.anchor.name))
