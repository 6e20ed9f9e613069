"""Sea surface temperatures in the L2P and L3 files of GHRSST's data specification, version 2."""

from typing import Any, ClassVar

import numpy as np

from hpcda.io.attributes import text
from hpcda.io.providers.measured import Measured
from hpcda.io.providers.product import Product, read_numbers
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.roles import fits
from hpcda.io.providers.slices import Slice
from hpcda.observations.quantities import sea

_SST = "sea_surface_temperature"
#: What an adjusted L3 file adds: the temperature after all corrections, and its whole error.
_ADJUSTED, _ADJUSTED_ERROR = f"adjusted_{_SST}", "adjusted_standard_deviation_error"
#: Acceptable and best, on the scale from 0 to 5.
_GOOD = ("4", "5")
#: The bits of l2p_flags that every producer shares, and that rule a pixel out.
_NOT_SEA = {"land": 2, "ice": 4}


class Ghrsst(Product):
    """The value is less ``sses_bias``, and the time is the file's plus ``sst_dtime``.

    An L3 file's adjusted value and error come first, unless `columns` names the others.
    A row's flag is its ``quality_level``, or else "land" or "ice".
    """

    own: ClassVar = {"time": "time", "flag": "quality_level", "error": "sses_standard_deviation"}

    @classmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        names = set(dataset.variables)
        if not ({_SST, "lat", "lon"} <= names and names & {"sst_dtime", "sses_bias"}):
            return {}
        depth = text(dataset[_SST], "standard_name")  # the others lie in the top metres
        quantity = depth if depth.endswith("skin_temperature") else sea.SST
        units, others = text(dataset[_SST], "units") or "K", tuple(names & {_ADJUSTED})
        return {Measured(_SST, quantity, units, names=others): _SST}

    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        numbers = records.numbers
        read_numbers(cut, records, y="lat", x="lon", error="sses_standard_deviation")
        numbers["value"] = cut.numbers(_SST)
        if cut.has("sses_bias"):
            numbers["value"] -= np.nan_to_num(cut.numbers("sses_bias"))
        if cut.has(_ADJUSTED) and not fits(_SST, self.request.source.roles.get("value") or ""):
            self._adjust(cut, records)
        if "error" in numbers:
            numbers["error"][numbers["error"] < 1e-6] = np.nan  # zero, after unpacking
        elif not self.request.source.errors:
            raise self.request.fail("has no sses_standard_deviation. Give an `error`.")
        if cut.has("time"):
            later = cut.numbers("sst_dtime") if cut.has("sst_dtime") else None
            numbers["time"] = cut.seconds("time", records, later)
        if not cut.has("quality_level"):
            records.note(
                "the file has no quality_level, so cloudy pixels may be used", cut.line > 0
            )
            return
        flags = cut.labels("quality_level")
        if cut.has("l2p_flags"):
            bits = cut.bits("l2p_flags")
            masks = np.array([int(float(name or 0)) for name in bits.names])[bits.codes]
            for name, mask in _NOT_SEA.items():
                codes = np.where(masks & mask, len(flags.names), flags.codes)
                flags = Labels([*flags.names, name], codes)
        records.flags, records.good_flag = flags, _GOOD.__contains__

    def _adjust(self, cut: Slice, records: Records) -> None:
        """Producers that do not adjust may still ship these variables, empty."""
        numbers, adjusted = records.numbers, cut.numbers(_ADJUSTED)
        given = np.isfinite(adjusted)
        numbers["value"][given] = adjusted[given]
        if cut.has(_ADJUSTED_ERROR) and not self.request.source.roles.get("error"):
            whole = cut.numbers(_ADJUSTED_ERROR)
            numbers["error"] = np.where(given & (whole > 0), whole, numbers.get("error", np.nan))
