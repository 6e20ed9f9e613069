"""CF's ragged arrays, which store a station's or a profile's position once for all its samples.

They are contiguous, with a count for each instance, or indexed, with an instance for each sample,
or the one inside the other (CF Conventions, chapter 9 and appendix H).
"""

from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array, Ints
from hpcda.io.attributes import attribute, text
from hpcda.io.netcdf import is_numeric
from hpcda.io.providers.records import Request


def owners(request: Request, dataset: Any, samples: str, rows: slice) -> dict[str, Ints]:
    """For some ``rows`` of the dimension ``samples``, their index along each related dimension.

    It is -1 for a sample that belongs to no instance.
    """
    links = [v for v in dataset.variables.values() if v.ndim == 1 and is_numeric(v)]
    counts = {text(v, "sample_dimension"): v for v in links if text(v, "sample_dimension")}
    indices = {v.dimensions[0]: v for v in links if text(v, "instance_dimension")}
    dimension, at, found = samples, np.arange(rows.start, rows.stop), {}
    while dimension in counts or dimension in indices:
        if dimension in counts:
            sizes, outer = _sizes(request, dataset, counts[dimension]), counts[dimension].dimensions
            ends = np.cumsum(sizes)
            instance = np.searchsorted(ends, at, side="right")
            instance[(at < 0) | (instance == len(sizes))] = -1
            # The World Ocean Database gives each variable, and depth, a dimension of its own.
            for other, count in counts.items():
                if other != dimension and count.dimensions == outer and len(sizes):
                    theirs = _sizes(request, dataset, count)
                    shift = (np.cumsum(theirs) - ends)[instance]
                    paired = (instance >= 0) & (theirs == sizes)[instance]
                    found[other] = np.where(paired, at + shift, -1)
            dimension, at = outer[0], instance
        else:
            instance = take(indices[dimension], at).astype(np.int64)
            dimension = text(indices[dimension], "instance_dimension")
            at = np.where(instance < len(dataset.dimensions[dimension]), instance, -1).clip(-1)
        if dimension in found or dimension == samples:
            raise request.fail("its ragged arrays refer to each other in a circle. Mend the file.")
        found[dimension] = at
    return found


def _sizes(request: Request, dataset: Any, count: Any) -> Ints:
    stored, samples = np.asarray(count[:]), text(count, "sample_dimension")
    sizes = np.where((stored == _fill(count)) | ~np.isfinite(stored), 0, stored).astype(np.int64)
    length = len(dataset.dimensions[samples])
    if (sizes < 0).any() or sizes.sum() > length:
        raise request.fail(
            f"the counts in {count.name} do not fit the {length} entries of {samples}. If the file "
            "was cut to a subset, cut the counts with it."
        )
    return sizes


def take(variable: Any, at: Ints) -> Array:
    """The stored entries ``at`` some places of a variable's first axis; its fill value for -1."""
    known = at[at >= 0]
    first, last = (known.min(), known.max()) if len(known) else (0, 0)
    stored = np.asarray(variable[first : last + 1])
    blank = np.full((1, *stored.shape[1:]), _fill(variable), stored.dtype)
    return np.concatenate([stored, blank])[np.where(at < 0, -1, at - first)]


def _fill(variable: Any) -> Any:
    if not is_numeric(variable):
        return ""
    return attribute(variable, "_FillValue", netCDF4.default_fillvals[variable.dtype.str[1:]])
