"""Conversions between declared units, by UDUNITS, with the spellings that providers use."""

import functools
import re
from dataclasses import dataclass

from hpcda.arrays import Floats
from hpcda.errors import InputError

#: The SI units of a level, by what it measures.
LEVEL_UNITS = {"pressure": "Pa", "height": "m", "height_above_ground": "m", "depth": "m"}
#: Spellings that UDUNITS lacks or takes for something else: to it C is a coulomb, mb a millibarn.
_SPELLINGS = {
    r"(°|º|deg(rees?)?)?[ _.]*(c|celsius|centigrade)|℃": "degC",
    r"(°|º|deg(rees?)?)?[ _.]*(f|fahrenheit)": "degF",
    r"(°|º|deg(rees?)?)?[ _.]*(k|kelvins?)": "K",
    r"mb|mbar|hpa": "hPa",
    r"pa": "Pa",
    r"kts?|kn": "knot",
    r"km": "km",
    r"m|gpm|masl|magl|m [am]\.?s\.?l\.?": "m",
    r"in ?hg": "inch_Hg",
    r"psu|pss(-?78)?": "psu",
    r"ppmv?": "umol mol-1",
    r"ppbv?": "nmol mol-1",
    r"pptv": "pmol mol-1",
    r"mol[ ./]*mol(-1)? (dry|wet)( air)?": "mol mol-1",
    r"kg[ ./]*kg(-1)? (dry|wet)( air)?": "kg kg-1",
    r"degrees?[ _]true|deg\.?": "degree",
    r"fraction|\(0 ?- ?1\)|dimensionless|unitless": "1",
    r"|-|none|unknown|n/?a": "",
}
#: Practical salinity is the same number under each of these labels.
_SALINITY = {"psu", "1", "1e-3", "1e-03", "1.e-3", "0.001", "g/kg", "g kg-1", "ppt"}


@dataclass(frozen=True)
class Conversion:
    """new = scale × old + offset"""

    scale: float = 1.0
    offset: float = 0.0

    def values(self, values: Floats) -> Floats:
        scaled = self.differences(values)
        return scaled + self.offset if self.offset else scaled

    def differences(self, values: Floats) -> Floats:
        """Convert differences, such as errors, which take the scale but no offset."""
        if self.scale == 1:
            return values
        # Dividing by 100 puts 85000 Pa exactly on the level at 850 hPa; times 0.01 may not.
        divisor = float(f"{1 / self.scale:.12g}")
        return values / divisor if divisor.is_integer() and divisor < 1e11 else values * self.scale


def declared(units: str | None) -> bool:
    """Whether an attribute names any units."""
    return bool(_spelling(units))


@functools.cache
def conversion(old: str | None, new: str | None) -> Conversion:
    """From ``old`` to ``new``; nothing changes unless both are declared."""
    a, b = _spelling(old), _spelling(new)
    if a == b or not a or not b or ({a, b} <= _SALINITY and {a, b} & {"psu", "ppt"}):
        return Conversion()
    import cf_units

    problem = f"{old!r} cannot be converted to {new!r}"
    if {_ratio(a), _ratio(b)} == {"mass", "moles"}:
        raise InputError(f"{problem}: one is a ratio of masses and the other of moles")
    try:
        with cf_units.suppress_errors():
            first, second = cf_units.Unit(a), cf_units.Unit(b)
            offset, middle, far = (first.convert(number, second) for number in (0.0, 1e6, 2e6))
    except (ValueError, OverflowError):
        raise InputError(problem) from None
    scale = float(f"{(middle - offset) / 1e6:.14g}")
    if not (scale > 0 and abs(far - offset - 2e6 * scale) <= 1e-3 * scale):
        raise InputError(f"{problem} by a factor and an offset")
    return Conversion(scale, float(f"{offset:.14g}"))


def for_quantity(units: str | None, quantity: str | None) -> str | None:
    """A label in the spelling that is unambiguous for a quantity.

    To an oceanographer ppt is parts per thousand, and to anyone else parts per trillion.
    """
    if quantity and "salinity" in quantity:
        return "psu" if _spelling(units) in _SALINITY else units
    return "pptv" if quantity and _spelling(units) == "ppt" else units


def linear(old: str | None, new: str | None, quantity: str) -> tuple[float, float] | None:
    """The scale and offset between two units of a quantity; None if they cannot be converted."""
    try:
        found = conversion(for_quantity(old, quantity), for_quantity(new, quantity))
    except InputError:
        return None
    return found.scale, found.offset


def _spelling(units: str | None) -> str:
    text = (units or "").strip()
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return spelling
    return text.translate(str.maketrans("⁻¹²³−µμ", "-123-uu"))


def _ratio(units: str) -> str | None:
    """Whether units are a ratio by "mass" or by "moles", which UDUNITS does not tell apart."""
    for name, unit in (("mass", r"\b[kmun]?g\b"), ("moles", r"mol")):
        if len(re.findall(unit, units)) == 2:
            return name
    return None


def unit_ratio(source: str | None, target: str | None) -> float | None:
    """One ``source`` in ``target`` units; None if they measure different things."""
    try:
        return conversion(source, target).scale
    except InputError:
        return None
