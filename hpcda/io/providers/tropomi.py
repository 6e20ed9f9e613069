"""Methane columns in the operational level 2 files of TROPOMI, on Sentinel-5P.

The retrieval's layers are equally thick in pressure, and are stored from the top down. Its prior
is in mol m-2 for each layer (Lorente et al., 2021).
"""

from typing import Any

import numpy as np

from hpcda.io.attributes import text
from hpcda.io.providers.measured import Measured
from hpcda.io.providers.product import Product, read_numbers
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.slices import Slice

_RAW = "PRODUCT/methane_mixing_ratio"
_CORRECTED = f"{_RAW}_bias_corrected"
_DELAY = "PRODUCT/delta_time"
_INPUT = "PRODUCT/SUPPORT_DATA/INPUT_DATA/"
_KERNEL = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/column_averaging_kernel"
_NEEDED = (
    *(_INPUT + name for name in ("dry_air_subcolumns", "methane_profile_apriori")),
    *(_INPUT + name for name in ("surface_pressure", "pressure_interval")),
    _KERNEL,
)
#: The product's readme asks for a qa_value above this, and for twice the stated precision.
_WORST_QUALITY, _PRECISION_FACTOR = 0.5, 2.0


class Tropomi(Product):
    """A row's flag is its ``qa_value`` as a percentage."""

    @classmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        product = dataset.groups.get("PRODUCT")
        if product is None or not {"qa_value", "delta_time"} <= set(product.variables):
            return {}
        found = [p for p in (_CORRECTED, _RAW) if p.removeprefix("PRODUCT/") in product.variables]
        chosen = request.source.roles.get("value")
        if not found and not chosen:
            raise request.fail(
                "is a TROPOMI product other than methane, whose kernel hpcda cannot apply. Supply "
                "the members' values with `predicted`, and name its variables with `columns`."
            )
        if not found:
            return {}
        name = chosen if chosen in found else found[0]
        units = text(dataset[name], "units") or "1e-9"
        return {Measured("xch4", "mole_fraction_of_methane_in_dry_air", units, names=(name,)): name}

    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        if lacking := [name for name in _NEEDED if not cut.has(name)]:
            raise self.request.fail(
                f"lacks {lacking[0]}, which the averaging kernel needs. Download the whole "
                "product, or keep that variable in the subset."
            )
        numbers, extra = records.numbers, records.extra
        read_numbers(cut, records, y="PRODUCT/latitude", x="PRODUCT/longitude")
        numbers["value"] = cut.numbers(cut.name)
        numbers["error"] = _PRECISION_FACTOR * cut.numbers(f"{_RAW}_precision")
        if text(cut.dataset[_DELAY], "units") in ("milliseconds", "ms"):
            numbers["time"] = cut.seconds("PRODUCT/time", records, cut.numbers(_DELAY) / 1e3)
        else:  # it names its own origin, or a tool that cut the file has written it anew
            numbers["time"] = cut.seconds(_DELAY, records)
        records.flags = Labels.of(np.rint(100 * cut.numbers("PRODUCT/qa_value")))
        records.good_flag = lambda flag: float(flag or 0) > 100 * _WORST_QUALITY

        air, methane = (cut.numbers(name, wide=True) for name in _NEEDED[:2])
        surface, step = (cut.numbers(name)[:, None] for name in _NEEDED[2:4])
        extra["kernel"] = cut.numbers(_KERNEL, wide=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            extra["weight"], extra["prior"] = air / air.sum(axis=1, keepdims=True), methane / air
        extra["pressure"] = surface - step * (np.arange(air.shape[1])[::-1] + 0.5)
        extra["thickness"] = np.broadcast_to(step, air.shape).copy()
        records.units["pressure"] = text(cut.dataset[_NEEDED[2]], "units") or "Pa"
        records.units["prior"] = "mol mol-1"
