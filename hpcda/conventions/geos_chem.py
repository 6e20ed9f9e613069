"""The chemical transport model GEOS-Chem Classic: restart, SpeciesConc and StateMet files.

Every species is a mole fraction of dry air. Levels are hybrid, with hyam in hPa, and start at the
ground. Their formula names a surface pressure PS that is never written. A restart may hold one
under another name, or Met_DELPDRY, the dry air's share of each layer.

Sources: GEOS-Chem's GeosUtil/pressure_mod.F90 and run/GCClassic/HISTORY.rc.templates. The model
takes a restart's species as they are, and rescales them by Met_DELPDRY to keep their mass.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from hpcda.conventions.protocol import Convention, means
from hpcda.observations.quantities.gases import BY_FORMULA

_SPECIES = re.compile(r"(?:SpeciesRst|SpeciesConc|SpeciesConcVV|SpeciesBC)_(\w+)")
_GROUND = ("Met_PSC2WET", "Met_PS1WET")
_WEATHER = {
    **dict.fromkeys(["Met_T", "Met_TMPU1", "Met_TS"], means("air_temperature", "K")),
    **dict.fromkeys(["Met_SPHU", "Met_SPHU1"], means("specific_humidity", "g kg-1")),
    **dict.fromkeys(_GROUND, means("surface_air_pressure", "hPa")),
    "Met_PMID": means("air_pressure", "hPa"),
    "Met_BXHEIGHT": means("cell_thickness", "m"),
}


class GEOSChem(Convention):
    """GEOS-Chem's files on a longitude-latitude grid."""

    name = "geos-chem"

    def evidence(self) -> str | None:
        found = next(filter(_SPECIES.fullmatch, self.file.variables), None)
        return found and f"the files hold {found}"

    def attributes(self) -> dict[str, dict[str, Any]]:
        species = filter(None, map(_SPECIES.fullmatch, self.file.variables))
        gases = {found[0]: BY_FORMULA.get(found[1], found[1].lower()) for found in species}
        found = {name: means(f"mole_fraction_of_{gas}_in_dry_air") for name, gas in gases.items()}
        if (terrain := self.file.variables.get("Met_PHIS")) is not None:
            in_metres = terrain.attributes.get("units") == "m"
            found["Met_PHIS"] = means("surface_altitude" if in_metres else "surface_geopotential")
        return _WEATHER | found

    def defaults(self) -> dict[str, Any]:
        if not self._lacks_ground():
            return {}
        return {"grid.surface_pressure": "reference", "grid.hybrid": ("hyam", "hybm")}

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        if self._lacks_ground() and "surface_pressure" not in given:
            yield (
                "the files hold neither a surface pressure nor Met_DELPDRY. A retrieved column "
                "brings its own, but any other observation is placed as if the ground were at 1000 "
                'hPa. Set grid.surface_pressure to a variable, or to "reference" to accept that.'
            )

    def _lacks_ground(self) -> bool:
        names = set(self.file.variables)
        known = ("PS", *_GROUND, "Met_PMID", "Met_DELPDRY")
        return {"hyam", "hybm"} <= names and names.isdisjoint(known)
