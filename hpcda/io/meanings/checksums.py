"""Keep the checksums in the restart files of GFDL's models true, so that they accept the analysis.

Their library, FMS, stamps a variable with the sum of its values' bit patterns, and stops if the
sum differs when it reads them. A variable without a stamp is not checked.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from hpcda.arrays import Array
from hpcda.io.attributes import text
from hpcda.io.stores.store import Store, StoredVariable

CHECKSUM = "checksum"
#: A staggered variable's first or last row or column may be left out of its sum.
_RANGES = (slice(None), slice(1, None), slice(-1))


def restamp(priors: Sequence[Store], copies: Sequence[Store], names: Iterable[str]) -> None:
    """Renew the stamps of some variables in the ``copies`` of one member's tiles, or of its file.

    Versions of FMS sum over each tile or over all of them, so the way that reproduces the old
    stamps gives the new ones. If none does, the stamps are removed.
    """
    for name in names:
        old, new = ([store.variables[name] for store in each] for each in (priors, copies))
        stamps = [text(variable, CHECKSUM).strip().upper().lstrip("0") for variable in old]
        if CHECKSUM not in old[0].attributes:
            continue
        before, after = ([_plane_sums(variable) for variable in each] for each in (old, new))
        if all(map(np.array_equal, before, after)):
            continue
        renewed: Sequence[str | None] = [None] * len(new)
        for way in itertools.product(_RANGES, _RANGES, (False, True)):
            if [stamp.strip().lstrip("0") for stamp in _stamps(before, *way)] == stamps:
                renewed = _stamps(after, *way)
                break
        for variable, stamp in zip(new, renewed, strict=True):
            variable.set_attributes({CHECKSUM: stamp})


def _plane_sums(variable: StoredVariable) -> Array:
    """The sums (y, x) of a variable's bit patterns over its other dimensions, modulo 2⁶⁴."""
    total = np.zeros((1, 1, *variable.shape)[-2:], np.int64)
    for index in np.ndindex(variable.shape[:-2]):
        leading = (slice(i, i + 1) for i in index)
        plane = variable[(*leading, *[slice(None)] * min(variable.ndim, 2))]
        native = plane.astype(plane.dtype.newbyteorder("="))
        total += native.reshape(total.shape).view(f"i{plane.dtype.itemsize}")
    return total


def _stamps(sums: Sequence[Array], rows: slice, columns: slice, together: bool) -> list[str]:
    totals = [int(each[rows, columns].sum()) for each in sums]
    return [f"{(sum(totals) if together else own) % 2**64:16X}" for own in totals]
