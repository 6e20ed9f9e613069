"""Sea level anomalies along an altimeter's track, once a second.

These are the geophysical data records of Jason, Sentinel-3, Sentinel-6 and SARAL, which users
must edit, and the level 3 tracks of Copernicus Marine and RADS, which come edited.
"""

from typing import Any

import numpy as np

from hpcda.io.attributes import text
from hpcda.io.providers.measured import Measured
from hpcda.io.providers.product import Product, read_numbers
from hpcda.io.providers.records import Labels, Records, Request
from hpcda.io.providers.slices import Slice, every_variable
from hpcda.observations.quantities import sea
from hpcda.observations.quantities.table import standard

#: The variables of anomalies, the preferred ones first.
_ANOMALIES = (
    *("ssha", "ssha_01_ku", "data_01/ku/ssha", "data_01/ssha"),
    *("sla_filtered", "sla_unfiltered", "sla"),
)
_NAMES = {
    "y": ("lat", "latitude"),
    "x": ("lon", "longitude"),
    "mean_sea_level": ("mean_topography", "mean_dynamic_topography", "mean_dyn_topo", "mdt"),
    "time": ("time", "time_mjd"),
}
#: The editing of the Jason missions: the names that each mission and edition gives a variable, as
#: the converters of RADS list them (Scharroo et al., 2013), and the range that it must lie in. A
#: test whose variable a file lacks is left out.
_EDITING = {
    ("surface_type", "surf_type", "surface_classification_flag", "surf_class"): (0, 0),
    ("alt_echo_type",): (0, 0),
    ("rad_surf_type", "rad_surface_type_flag"): (0, 1),
    (
        *("qual_alt_1hz_range_ku", "qual_alt_1hz_range"),
        *("range_ocean_qual", "range_ocean_compression_qual"),
    ): (0, 0),
    ("ice_flag", "open_sea_ice_flag"): (0, 0),
    ("rad_sea_ice_flag",): (0, 0),
    ("rain_flag",): (0, 0),
    ("rad_rain_flag",): (0, 0),
    ("range_numval_ku", "range_ocean_numval", "range_numval"): (10, np.inf),
    ("range_rms_ku", "range_ocean_rms", "range_rms"): (0, 0.2),
    (
        *("model_dry_tropo_corr", "model_dry_tropo_cor_measurement_altitude"),
        "mod_dry_tropo_cor_meas_altitude",
    ): (-2.5, -1.9),
    ("rad_wet_tropo_corr", "rad_wet_tropo_cor"): (-0.5, -0.001),
    ("iono_corr_alt_ku", "iono_cor_alt_filtered", "iono_cor_alt"): (-0.4, 0.04),
    ("sea_state_bias_ku", "sea_state_bias"): (-0.5, 0),
    ("ocean_tide_sol1", "ocean_tide_got"): (-5, 5),
    ("swh_ku", "swh_ocean", "swh"): (0, 11),
    ("sig0_ku", "sig0_ocean", "sig0"): (7, 30),
    ("wind_speed_alt",): (0, 30),
    ("off_nadir_angle_wf_ku", "off_nadir_angle_wf_ocean"): (-0.2, 0.64),
}
#: The missions number their flags differently. Where a file explains one in these words, they say
#: whether it passes.
_PASSES = {
    "land": False,
    "coastal_amr": True,
    "high_probability_of_no_rain_from_altimeter": True,
    "evaluation_not_possible": True,
}
_GOOD = "good"


class Altimetry(Product):
    """A row's flag is "good", or else the names of the variables whose tests it fails."""

    has_errors = False

    @classmethod
    def offers(cls, request: Request, dataset: Any) -> dict[Measured, str]:
        variables = every_variable(dataset)
        found = [
            name
            for name in _ANOMALIES
            if name in variables
            and variables[name].dimensions in (("time",), ("time_01",))
            and all(_beside(variables, name, _NAMES[role]) for role in ("y", "x", "time"))
        ]
        chosen = request.source.roles.get("value")
        described = any(standard(text(variables[n], "standard_name")) == sea.ANOMALY for n in found)
        # A user's own file may have such a name too, beside the names that the plain reader knows.
        plain = {f"{name}_{end}" for name in found for end in ("error", "uncertainty", "qc")}
        if not described or {"error", "value", *plain} & set(map(str.lower, variables)):
            return {}
        name = chosen if chosen in found else found[0]
        units = text(variables[name], "units") or "m"
        return {Measured("sea_level_anomaly", sea.ANOMALY, units, names=(name,)): name}

    def fill(self, cut: Slice, measured: Measured, records: Records) -> None:
        variables = every_variable(cut.dataset)
        paths = {role: _beside(variables, cut.name, names) for role, names in _NAMES.items()}
        records.numbers["time"] = cut.seconds(paths.pop("time"), records)
        read_numbers(cut, records, **{role: path for role, path in paths.items() if path})
        records.numbers["value"] = cut.numbers(cut.name)
        failed, tested = np.zeros_like(cut.line), list[str]()
        for names, (low, high) in _EDITING.items():
            if path := _beside(variables, cut.name, names):
                values = cut.numbers(path).round(9)  # a limit itself is packed inexactly
                passes = (values >= low) & (values <= high)
                for number, word in cut.flag_meanings(path).items():
                    passes[values == number] = _PASSES.get(word, low <= number <= high)
                failed |= ~passes << len(tested)
                tested.append(path.rpartition("/")[2])
        masks, codes = np.unique(failed, return_inverse=True)
        flags = [" ".join(n for at, n in enumerate(tested) if mask >> at & 1) for mask in masks]
        records.flags = Labels([flag or _GOOD for flag in flags], codes)
        records.good_flag = _GOOD.__eq__


def _beside(variables: dict[str, Any], anomaly: str, names: tuple[str, ...]) -> str:
    """The path of one of ``names`` along the anomaly's track, in its group or one above; or ""."""
    groups = anomaly.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        for name in (f"{name}{suffix}" for name in names for suffix in ("", "_01", "_01_ku")):
            path = "/".join([*groups[:depth], name])
            if path in variables and variables[path].dimensions == variables[anomaly].dimensions:
                return path
    return ""
