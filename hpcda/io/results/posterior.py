"""posterior.nc: the covariance and the averaging kernel of an exact inversion."""

from collections.abc import Mapping
from pathlib import Path

import netCDF4
import numpy as np

from hpcda.arrays import Array, Floats
from hpcda.io.output import writing

_MEANINGS = {
    "kind": "concentration, offset, flux or inflow",
    "name": "category, site, or edge and layer",
    "window": "counted from 0; -1 for an unknown that is there from the start",
    "increment": "posterior mean less prior mean",
    "prior_spread": "standard deviation before any observation",
    "posterior_spread": "standard deviation given all observations",
    "covariance": "posterior covariance",
    "averaging_kernel": "change of this unknown's estimate for a unit more of the other's truth",
}
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}


def write_posterior(
    path: Path,
    labels: Mapping[str, Array],
    increment: Floats,
    prior_spread: Floats,
    covariance: Floats,
    kernel: Floats,
) -> None:
    """``labels`` say what each unknown is. Each is in its own units."""
    arrays = {**labels, "increment": increment, "prior_spread": prior_spread}
    arrays["posterior_spread"] = np.sqrt(covariance.diagonal())
    arrays |= {"covariance": covariance, "averaging_kernel": kernel}
    with writing(path), netCDF4.Dataset(path, "w") as dataset:
        dimensions = [dataset.createDimension(n, len(increment)).name for n in ("unknown", "other")]
        for name, values in arrays.items():
            kind = str if values.dtype == object else values.dtype
            variable = dataset.createVariable(name, kind, dimensions[: values.ndim])
            variable.long_name = _MEANINGS.get(name, name)
            if name in _UNITS:
                variable.setncatts({"units": _UNITS[name], "standard_name": name})
            variable[:] = values
