"""How a variable stores its numbers: missing values, packing and the valid range."""

from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np

from hpcda.arrays import Array, Bools, Floats
from hpcda.errors import InputError
from hpcda.io.attributes import attribute, text
from hpcda.state.variables import UNBOUNDED

#: All the attributes that a coding depends on.
_ATTRIBUTES = (
    *("_Unsigned", "_FillValue", "missing_value", "scale_factor", "add_offset"),
    *("valid_range", "valid_min", "valid_max"),
)
_KNOWN: dict[Any, "Coding"] = {}


@dataclass(frozen=True)
class Coding:
    """A stored number stands for ``stored * scale + offset``."""

    dtype: np.dtype[Any]  #: unsigned where ``_Unsigned`` says so
    fills: tuple[Any, ...]
    scale: float = 1.0
    offset: float = 0.0
    packed: bool = False
    valid: tuple[float, float] = UNBOUNDED  #: of the stored numbers
    valid_unpacked: tuple[float, float] = UNBOUNDED

    @classmethod
    def of(cls, variable: Any) -> "Coding":
        """A variable's coding. An ensemble has many that are alike, so each is worked out once."""
        given = (attribute(variable, name) for name in _ATTRIBUTES)
        key = (variable.dtype, *(None if each is None else _fingerprint(each) for each in given))
        if (coding := _KNOWN.get(key)) is None:
            if len(_KNOWN) > 1000:
                _KNOWN.clear()
            coding = _KNOWN[key] = cls._read(variable)
        return coding

    @classmethod
    def _read(cls, variable: Any) -> "Coding":
        stored = dtype = variable.dtype.newbyteorder("=")
        if dtype.kind == "i" and text(variable, "_Unsigned").lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        fills = [*_numbers(variable, "_FillValue"), *_numbers(variable, "missing_value")]
        if attribute(variable, "_FillValue") is None and dtype.itemsize > 1:
            fills.append(netCDF4.default_fillvals.get(stored.str[1:], np.nan))
        if dtype.kind == "f":  # a single-precision marker on a double variable, either way round
            fills += [float(str(fill)) for fill in fills]
        fills = [fill for fill in fills if _holds(stored, fill) or _holds(dtype, fill)]
        with np.errstate(all="ignore"):
            fills = [np.array(fill).astype(dtype)[()] for fill in fills]
        scale, offset = (_numbers(variable, name) for name in ("scale_factor", "add_offset"))
        coding = cls(dtype, tuple(set(fills)), packed=bool(len(scale) or len(offset)))
        coding = replace(coding, scale=float([*scale, 1][0]), offset=float([*offset, 0][0]))
        ends = [*_numbers(variable, "valid_range")]
        if len(ends) != 2:
            ends = [
                [*_numbers(variable, "valid_min"), -np.inf][0],
                [*_numbers(variable, "valid_max"), np.inf][0],
            ]
        if coding.packed and dtype.kind != "f" and any(_is_real(end) for end in ends):
            return replace(coding, valid_unpacked=(float(ends[0]), float(ends[1])))
        with np.errstate(all="ignore"):
            low, high = (
                float(np.array(end).astype(dtype) if _is_like(end, stored) else end) for end in ends
            )
        return replace(coding, valid=(low, high))

    @property
    def limits(self) -> tuple[float, float]:
        """The values that the variable's own attributes allow, unless new packing widens them."""
        if self.packed and self.dtype.kind != "f":
            return self.valid_unpacked
        return self._unpacked(self.valid if self.dtype.kind == "f" else self._usable)

    @property
    def is_single(self) -> bool:
        """Whether single precision holds every value exactly."""
        return not self.packed and bool(np.can_cast(self.dtype, np.float32))

    def missing(self, raw: Array) -> Bools:
        stored = self._stored(raw)
        missing = ~np.isfinite(stored)
        for fill in self.fills:
            missing |= stored == fill
        if self.valid != UNBOUNDED:
            missing |= (stored < self.valid[0]) | (stored > self.valid[1])
        return missing

    def is_complete(self, raw: Array) -> bool:
        """A quick test, from the extremes alone, that nothing is missing."""
        stored = self._stored(raw)
        low, high = stored.min(), stored.max()
        within = self.valid[0] <= low <= high <= self.valid[1] and np.isfinite([low, high]).all()
        return bool(within and not any(low <= fill <= high for fill in self.fills))

    def decode(self, raw: Array, out: Array | None = None) -> Floats:
        """The values, with NaN for those that are missing."""
        values = np.empty(raw.shape) if out is None else out
        with np.errstate(invalid="ignore"):
            values[...] = self._stored(raw)
        if self.packed:
            values *= self.scale
            values += self.offset
        if not self.is_complete(raw):
            np.copyto(values, np.nan, where=self.missing(raw))
        return values

    def encode(self, values: Floats, bounds: tuple[float, float] = UNBOUNDED) -> Array:
        """The nearest stored numbers that are within ``bounds`` and do not read as missing."""
        stored = (values - self.offset) / self.scale if self.packed else values
        low, high = sorted((end - self.offset) / self.scale for end in bounds)
        if self.dtype.kind == "f":
            top = float(np.finfo(self.dtype).max)
            low, high = self._inward(max(low, -top), top), self._inward(min(high, top), -top)
            raw = np.clip(stored, low, high).astype(self.dtype)
            for fill in self.fills:
                np.copyto(raw, np.nextafter(fill, high if fill < high else low), where=raw == fill)
            return raw
        low, high = max(np.ceil(low), self._usable[0]), min(np.floor(high), self._usable[1])
        whole = np.clip(np.rint(np.nan_to_num(stored)), low, high)
        for fill in sorted(self.fills):
            np.add(whole, 1 if fill < high else -1, out=whole, where=whole == fill)
        return whole.astype(self.dtype)

    def widened(self, lowest: float, highest: float, precision: Any) -> "Coding | None":
        """Packing that holds these values and the present ones; None if this does already.

        ``precision`` is the type of the attributes that will hold the scale and offset.
        """
        if not self.packed or self.dtype.kind == "f":
            return None
        (first, last), (low, high) = self._usable, self._unpacked(self._usable)
        if lowest > low - abs(self.scale) / 2 and highest < high + abs(self.scale) / 2:
            return None
        low, high = min(low, lowest), max(high, highest)
        margin = 2 * float(np.finfo(precision).eps) * max(abs(low), abs(high))
        scale = float(precision((high - low + 2 * margin) / (last - first)))
        offset = float(precision((low + high) / 2 - scale * (first + last) / 2))
        return replace(self, scale=scale, offset=offset)

    @property
    def _usable(self) -> tuple[float, float]:
        """The range of stored integers, less the markers of missing values at its ends."""
        info = np.iinfo(self.dtype)
        low, high = max(info.min, -(2**53), self.valid[0]), min(info.max, 2**53, self.valid[1])
        for fill in sorted(map(int, self.fills)):
            low = fill + 1 if low <= fill <= low + 2 else low
        for fill in sorted(map(int, self.fills), reverse=True):
            high = fill - 1 if high - 2 <= fill <= high else high
        return float(low), float(high)

    def _unpacked(self, ends: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted(end * self.scale + self.offset for end in ends)
        return low, high

    def _stored(self, raw: Array) -> Array:
        return raw if raw.dtype.kind == self.dtype.kind else raw.astype(self.dtype)

    def _inward(self, end: float, toward: float) -> Any:
        """``end`` in the stored precision, rounded toward ``toward``."""
        stored = self.dtype.type(end)
        outside = float(stored) < end if toward > 0 else float(stored) > end
        return np.nextafter(stored, self.dtype.type(toward)) if outside else stored


def _fingerprint(value: Any) -> tuple[Any, ...]:
    array = np.asarray(value)
    return type(value), array.dtype, repr(value) if array.dtype.hasobject else array.tobytes()


def decoded(variable: Any, key: tuple[slice, ...] | None = None) -> Floats:
    """A stored variable's values at ``key``, or all of them, with NaN where they are missing."""
    return Coding.of(variable).decode(variable.whole() if key is None else variable[key])


def _numbers(variable: Any, name: str) -> Array:
    value = attribute(variable, name, ())
    try:
        return np.array(value.split(), float) if isinstance(value, str) else np.atleast_1d(value)
    except ValueError:
        path = variable.group().filepath() if hasattr(variable, "ncattrs") else variable.path
        raise InputError(
            f"{path}: {variable.name}:{name} is {value!r}, not a number. "
            "Correct the attribute, or remove it."
        ) from None


def _holds(dtype: np.dtype[Any], number: Any) -> bool:
    """Whether ``dtype`` can store ``number``. A fill value that it cannot store marks nothing."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return bool(np.isfinite(dtype.type(number)))
    return float(number).is_integer() and np.iinfo(dtype).min <= int(number) <= np.iinfo(dtype).max


def _is_real(number: Any) -> bool:
    return isinstance(number, np.floating)


def _is_like(number: Any, stored: np.dtype[Any]) -> bool:
    return stored.kind == "f" or getattr(number, "dtype", None) == stored
