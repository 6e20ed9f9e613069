"""Read a netCDF file of observations in slices, with every variable lined up with the values."""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.errors import InputError
from hpcda.io.attributes import attribute, text
from hpcda.io.coding import Coding
from hpcda.io.netcdf import is_numeric, reading
from hpcda.io.providers import ragged, times
from hpcda.io.providers.records import Labels, Records, Request

MOST_LEVELS = 1000
#: A slice grows to hold whole chunks, each of which is then unpacked once, but not past this.
_MOST_VALUES = 1 << 21

#: A range along each of a variable's dimensions. Its values are consecutive in the file's order.
Box = tuple[slice, ...]


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A dataset whose variables give their stored numbers and characters."""
    # The library warns of fill values on text, which providers often declare.
    with reading(path), warnings.catch_warnings(action="ignore"):
        try:
            with netCDF4.Dataset(path) as dataset:
                dataset.set_auto_maskandscale(False)
                dataset.set_auto_chartostring(False)
                yield dataset
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise RuntimeError(error) from error  # a damaged header or attribute


def every_variable(group: Any, prefix: str = "") -> dict[str, Any]:
    """The variables of a dataset and of its groups, by their paths."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= every_variable(inner, f"{prefix}{name}/")
    return found


def boxes(variable: Any, size: int) -> Iterator[Box]:
    """Divide a variable into boxes of about ``size`` values. The last of several axes is whole."""
    shape = variable.shape or (1,)
    if not math.prod(shape):
        return
    last = max(len(shape) - 2, 0)
    axis = next((at for at in range(last) if math.prod(shape[at + 1 :]) <= size), last)
    width, chunks = math.prod(shape[axis + 1 :]), variable.chunking()
    step = max(size // width, 1)
    if len(shape) > 2 and isinstance(chunks, list):
        step = max(step, min(chunks[axis], _MOST_VALUES // width))
    for *outer, start in itertools.product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        rows = slice(start, min(start + step, shape[axis]))
        yield (*(slice(n, n + 1) for n in outer), rows, *(slice(0, n) for n in shape[axis + 1 :]))


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(each.stop - each.start for each in box)


class Slice:
    """A box of the observed values, which reads other variables as one entry for each value."""

    def __init__(self, request: Request, dataset: Any, name: str, box: Box) -> None:
        self.request, self.dataset, self.name, self.box = request, dataset, name, box
        self.dimensions: tuple[str, ...] = dataset[name].dimensions
        self.shape = box_shape(box)
        first = np.ravel_multi_index([each.start for each in box], dataset[name].shape or (1,))
        #: Each value's place in the flattened variable, from 1.
        self.line: Ints = 1 + first + np.arange(math.prod(self.shape))
        self._kept: Bools | None = None
        self._owners: dict[str, Ints] | None = None

    def keep(self, kept: Bools) -> None:
        """From now on, read only for some of the values."""
        self._kept, self.line = kept.reshape(self.shape), self.line[kept]

    def has(self, name: str) -> bool:
        """Whether the file has a variable at this path."""
        *groups, own = name.split("/")
        holder = self.dataset
        for group in groups:
            holder = None if holder is None else holder.groups.get(group)
        return holder is not None and own in holder.variables

    def numbers(self, name: str, wide: bool = False) -> Floats:
        """(n,), or (n, k) if ``wide``, with NaN for what the file marks as missing."""
        if not is_numeric(self.dataset[name]):
            raise self.request.fail(f"{name} does not hold numbers. Name another with `columns`.")
        stored, coding = self._broadcast(self._stored(name, wide)), Coding.of(self.dataset[name])
        if not stored.size:
            return np.empty(stored.shape)
        values, (low, high) = coding.decode(stored), coding.valid_unpacked
        slack = abs(coding.scale) / 2
        values[(values < low - slack) | (values > high + slack)] = np.nan
        return values

    def labels(self, name: str) -> Labels:
        variable = self.dataset[name]
        if is_numeric(variable):
            return Labels.of(self.numbers(name))
        characters = variable.dtype == "S1" and bool(self._others(name))
        stored = self._stored(name, characters)
        if characters:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        distinct, codes = np.unique(stored, return_inverse=True)
        if distinct.dtype.kind == "S":
            distinct = np.char.decode(distinct, "utf-8", "replace")
        names = [str(each).strip() for each in distinct]
        return Labels(names, self._broadcast(codes.reshape(stored.shape)))

    def bits(self, name: str) -> Labels:
        """Flags as they are stored, since a valid range on a field of bits is often too narrow."""
        variable = self.dataset[name]
        if not is_numeric(variable) or variable.dtype.kind == "f":
            return self.labels(name)
        found, fill = Labels.of(self._broadcast(self._stored(name, False))), "_FillValue"
        return Labels(["" if n == text(variable, fill) else n for n in found.names], found.codes)

    def seconds(self, name: str, records: Records, later: Floats | None = None) -> Floats:
        """A CF time variable in the ensemble's terms, with ``later`` seconds added."""
        variable = self.dataset[name]
        units = self.request.source.time_format or text(variable, "units")
        calendar = text(variable, "calendar") or "standard"
        seconds = times.from_counts(self.numbers(name), units, calendar, self.request, records)
        return seconds if later is None else seconds + later

    def flag_meanings(self, name: str) -> dict[int, str]:
        """The words that a variable gives for each of its flags."""
        values = np.atleast_1d(attribute(self.dataset[name], "flag_values", ()))
        words = text(self.dataset[name], "flag_meanings").split()
        known = values.dtype.kind in "iu" and len(values) == len(words)
        return dict(zip(values.tolist(), words, strict=True)) if known else {}

    def _others(self, name: str) -> list[int]:
        """The variable's axes that the values lack."""
        dimensions = self.dataset[name].dimensions
        return [
            axis
            for axis, each in enumerate(dimensions)
            if each not in self.dimensions and (axis or each not in self._ragged())
        ]

    def _ragged(self) -> dict[str, Ints]:
        if self._owners is None:
            along = len(self.dimensions) == 1
            self._owners = (
                ragged.owners(self.request, self.dataset, self.dimensions[0], self.box[0])
                if along
                else {}
            )
        return self._owners

    def _stored(self, name: str, wide: bool) -> Array:
        """The box, with axes in the values' order, and one more at the end if ``wide``."""
        variable, others = self.dataset[name], self._others(name)
        long = [axis for axis in others if variable.shape[axis] != 1]
        if len(long) > wide or (long and variable.shape[long[0]] > 100 * MOST_LEVELS):
            raise self.request.fail(
                f"{name}{variable.dimensions} does not lie along {self.name}{self.dimensions}. "
                "Name another variable with `columns`, or give it one entry for each value."
            )
        dimensions = variable.dimensions
        if dimensions and 0 not in others and dimensions[0] not in self.dimensions:
            return ragged.take(variable, self._ragged()[dimensions[0]]).reshape(
                [*self.shape] + [-1] * wide
            )
        ranges = dict(zip(self.dimensions, self.box, strict=False))
        stored = np.asarray(variable[tuple(ranges.get(d, slice(None)) for d in dimensions) or ...])
        own = [dimensions.index(d) for d in self.dimensions if d in dimensions]
        shape = [
            length if d in dimensions else 1
            for d, length in zip(self.dimensions or ("",), self.shape, strict=True)
        ]
        return stored.transpose(own + others).reshape(shape + [-1] * wide)

    def _broadcast(self, stored: Array) -> Array:
        rest = stored.shape[len(self.shape) :]
        whole = np.broadcast_to(stored, self.shape + rest)
        return whole.reshape(-1, *rest) if self._kept is None else whole[self._kept]
