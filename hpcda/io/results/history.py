"""history.nc: a run's scores and counts for each cycle."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.io.clock import Clock
from hpcda.io.netcdf import EPOCH
from hpcda.io.output import stamp, writing

_LONG_NAMES = {
    "step": "model step at the end of the cycle",
    "rmse_forecast": "RMS error of the forecast mean",
    "rmse_analysis": "RMS error of the analysis mean",
    "spread_forecast": "RMS spread of the forecast, before inflation",
    "spread_analysis": "RMS spread of the analysis",
    "crps_forecast": "mean continuous ranked probability score of the forecast",
    "innovation_mean": "mean of observed minus forecast",
    "innovation_rms": "RMS of observed minus forecast",
    "innovation_expected": "RMS of sqrt(spread^2 + error^2) at the observations",
    "chi_square": "mean of innovation^2 / (spread^2 + error^2)",
    "inflation": "mean adaptive factor on the forecast anomalies",
    "localization_radius": "automatic localization radius",
    "mean_gamma": "automatic gamma, as a mean over the subdomains",
    "mean_weight_blend": "automatic weight blend, as a mean over the subdomains",
    "model_error": "running estimate of the model error in one cycle",
    "observation_error_estimate": "running Desroziers estimate of the observation error",
    "observation_error_ratio": "running Desroziers estimate over the stated observation error",
    "rmse_withheld": "RMS of withheld observations minus the forecast mean",
    "residual_rms": "RMS of assimilated observations minus the analysis mean",
    "outliers": "observations that the outlier test rejected",
    "cost_initial": "cost function at the background",
    "cost_final": "cost function at the analysis",
    "gradient_reduction": "length of the last gradient over that of the first",
    "degrees_of_freedom": "degrees of freedom for signal, from the leading singular values",
    "analysis_deviation": "RMS of the analysis errors that the filter's covariance gives",
    "variance_removed": "share of the target's variance that the chosen sites remove",
    "pi_fallbacks": "local analyses that took the enkf update in place of pi",
    "local_analyses": "sites that an observation reached",
    "local_observations": "observations in reach, summed over those sites",
    "type_impact": "change in the next forecast's mean (error / observation error)^2, by each type",
}
_LONG_NAMES |= {
    f"variable_{name}": f"{meaning}, in each variable's units"
    for name, meaning in _LONG_NAMES.items()
    if name.endswith(("_forecast", "_analysis"))
}
for _group, _rows in (("type", "assimilated"), ("type_withheld", "withheld")):
    _LONG_NAMES[f"{_group}_count"] = f"{_rows} observations of each type"
    _LONG_NAMES |= {
        f"{_group}_{stage}_{measure}": f"{word} of {_rows} observations minus the {stage} mean"
        for stage in ("prior", "analysis")
        for measure, word in (("bias", "mean"), ("rms", "RMS"))
    }


class Group(NamedTuple):
    """The variables of a run, or its types of observation, with series (names, cycles)."""

    names: Sequence[str]
    units: Sequence[str]
    series: Mapping[str, Floats]


def write_history(
    path: Path,
    history: Mapping[str, Sequence[float]],
    counted: Collection[str],
    discard: int,
    ranks: Ints,
    by_subdomain: Mapping[str, Floats],
    clock: Clock | None = None,
    groups: Mapping[str, Group] | None = None,
) -> None:
    """``ranks`` and ``by_subdomain`` (y, x) cover the cycles after step ``discard``."""
    with writing(path), netCDF4.Dataset(path, "w") as dataset:
        stamp(dataset)
        dataset.discarded_steps = np.int32(discard)

        def store(name: str, dimensions: tuple[str, ...], values: object, long_name: str) -> None:
            array = np.asarray(values)
            for dimension, length in zip(dimensions, array.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, length)
            whole = name in (*counted, "cycle", "step", "rank_histogram") and array.max() < 2**31
            variable = dataset.createVariable(name, "i4" if whole else "f8", dimensions)
            variable.long_name = long_name
            variable[:] = array

        store("cycle", ("cycle",), np.arange(1, len(history["step"]) + 1), "cycle")
        for name in sorted(history):
            store(name, ("cycle",), history[name], _LONG_NAMES.get(name, name.replace("_", " ")))
        if ranks.any():
            store("rank_histogram", ("rank",), ranks, "times that so many members were below truth")
        for name, means in by_subdomain.items():
            long_name = f"time mean of the {name.replace('_', ' ')}"
            store(name, ("subdomain_y", "subdomain_x"), means, long_name)
        if clock:
            ends = [clock.time(int(step)) for step in history["step"]]
            store("time", ("cycle",), ends, "time of the analysis")
            about = {"standard_name": "time", "units": EPOCH, "calendar": clock.calendar}
            dataset["time"].setncatts(about)
        for group, (names, units, series) in (groups or {}).items():
            for name, values in series.items():
                store(name, (group, "cycle"), values, _LONG_NAMES.get(name, name))
            for what, words in (("name", names), ("units", units)) if series else ():
                variable = dataset.createVariable(f"{group}_{what}", str, (group,))
                variable.long_name = f"{what} of the {group}"
                variable[:] = np.array(words, object)
