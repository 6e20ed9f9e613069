"""The Community Atmosphere Model (CAM) and E3SM's EAM: initial and history files.

Levels are hybrid, at hyam × P0 + hybm × PS. Winds are eastward and northward. The finite-volume
core starts from US and VS, which lie on the staggered axes slat and slon. The spectral-element
core lists its columns along ncol. U10 is a speed, and not a component.

Sources: the fields that CAM reads from an initial file and declares for its history; and DART's
models/cam-fv and models/cam-se, which also analyse initial files, and take PHIS from another file.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from hpcda.conventions.protocol import Convention, means
from hpcda.observations.quantities.gases import BY_FORMULA

_QUANTITIES = {
    **dict.fromkeys(["T", "TREFHT"], "air_temperature"),
    **dict.fromkeys(["Q", "QREFHT"], "specific_humidity"),
    **dict.fromkeys(["U", "US"], "eastward_wind"),
    **dict.fromkeys(["V", "VS"], "northward_wind"),
    "U10": "wind_speed",
    "PS": "surface_air_pressure",
    "PSL": "air_pressure_at_mean_sea_level",
    "PMID": "air_pressure",
    "Z3": "geopotential_height",
    "PHIS": "surface_geopotential",
    "TS": "surface_temperature",
}


class CAM(Convention):
    """CAM's files. Many others copy their layout, so a variable's own standard name stands."""

    name = "cam"

    def evidence(self) -> str | None:
        source = str(self.file.attributes.get("source"))
        if re.match(r"CAM\b|EAM\b|E3SM Atmosphere", source):
            return f"the files' source is {source}"
        names = set(self.file.variables)
        if {"hyam", "hybm", "PS"} <= names and not names.isdisjoint(["T", "Q", "U", "US"]):
            return "the files hold hyam, hybm and PS"
        return None

    def attributes(self) -> dict[str, dict[str, Any]]:
        found = {}
        for name, variable in self.file.variables.items():
            if name not in _QUANTITIES and name not in BY_FORMULA:
                continue
            own, units = variable.attributes, str(variable.attributes.get("units"))
            if "standard_name" in own:
                continue
            if name in _QUANTITIES:
                found[name] = means(_QUANTITIES[name])
            elif re.match("kg|mol|pp", units):
                kind = "mass" if units.startswith("kg") else "mole"
                found[name] = means(f"{kind}_fraction_of_{BY_FORMULA[name]}_in_dry_air")
        return found

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        if {"PT", "DELP"} <= set(self.file.variables):
            yield (
                "these are restart files of CAM, whose physics would not see the analysis. Analyse "
                "its initial files (cam.i), and start each forecast from those."
            )
