"""Statistics of an observation table, given what the members predict."""

from hpcda.observations.quality import QualitySettings
from hpcda.observations.sets import TableSet
from hpcda.observations.statistics import Tally


def by_type(world, table, catalogue, prior_mean, analysis_mean):
    observations = TableSet(table, catalogue, [], None, QualitySettings())
    observations.fit = {"prior_mean": prior_mean, "analysis_mean": analysis_mean}
    return Tally.of(world, observations).by_type(catalogue.kinds)
