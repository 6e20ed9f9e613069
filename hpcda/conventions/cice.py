"""The sea ice model CICE: restart and history files, with a grid file beside them.

The names follow CICE's ice_restart.F90, ice_history.F90 and ice_grid.F90, and the categories follow
Icepack's icepack_itd.F90 (https://github.com/CICE-Consortium). As in DART's dart_to_cice, ice keeps
its thickness when its area changes, and new ice gets that of the middle of its category. On the C
grid, the drift at the corners is only a mean of that on the edges (ice_dyn_evp.F90).
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from hpcda.arrays import Bools, Floats
from hpcda.conventions import ocean
from hpcda.conventions.protocol import Convention, Points, WrittenFile, means

_MEANINGS = {
    **dict.fromkeys(["aicen", "aice"], means("sea_ice_area_fraction")),
    **dict.fromkeys(["vicen", "hi"], means("sea_ice_volume_per_area", "m")),
    **dict.fromkeys(["vsnon", "hs"], means("surface_snow_volume_per_area", "m")),
    "uvel": means("sea_ice_x_velocity", "m s-1"),
    "vvel": means("sea_ice_y_velocity", "m s-1"),
}
#: Where the velocities lie from their cell's centre, along y and x.
_SHIFTS = {"[uv]vel": (0.5, 0.5), "[uv]velE": (0.0, 0.5), "[uv]velN": (0.5, 0.0)}
#: Volumes and salinities are not negative, and enthalpies and temperatures not positive.
_BOUNDS = {r"vicen|vsnon|hi|hs|sice\d+": (0.0, np.inf), r"q(ice|sno)\d+|Tsfcn": (-np.inf, 0.0)}
#: The state of new ice, which suits either of CICE's thermodynamics: the enthalpy of fresh ice at
#: its melting point in J m-3, a salinity of 3.2, level, in its first year, and at the sea's
#: freezing point on top.
_NEW_ICE = {r"qice\d+": -917 * 3.34e5, r"sice\d+": 3.2, "Tsfcn": -1.8, "alvl|vlvl|FY": 1.0}
_NEW_SNOW = {r"qsno\d+": -330 * (3.34e5 + 2106 * 1.8)}
#: Metres. More volume than this on an area is a remnant of an area that has almost vanished.
_THICKEST = 30.0


class CICE(Convention):
    """CICE 5 and 6."""

    name = "cice"

    def evidence(self) -> str | None:
        if self.first("aicen") and self.first("vicen"):
            return "the files hold aicen and vicen"
        found = self.first("aicen", "aice") if {"ni", "nj"} <= set(self.file.dimensions) else None
        return found and f"the files hold {found} on the dimensions nj and ni"

    def attributes(self) -> dict[str, dict[str, Any]]:
        said = ocean.with_own_units(self.file, _MEANINGS)
        for name, variable in self.file.variables.items():
            if re.fullmatch("(?i)[tu]l(at|on)", name) and not variable.attributes.get("units"):
                said[name] = {"units": "radians"}
        if (centres := self._centres()) and centres.step == 2:
            said |= {"y": ocean.NORTH, "x": ocean.EAST}
        return said

    def _fields(self) -> list[str]:
        area = self.file.variables.get(self.first("aicen", "aice") or "")
        return [] if area is None else list(ocean.on_grid(self.file, [area.dimensions[-2:]]))

    def _listed(self, kind: str) -> Points | None:
        """The positions of the centres ("t") or of the corners ("u"), if the files have them."""
        names = (f"{kind}lat", f"{kind}lon")
        y, x = (self.first(name, name.upper()) for name in names)
        return Points(y, x) if y and x and y in self._fields() else None

    def _centres(self) -> Points | None:
        corners, fields = self._listed("u"), self._fields()
        cells = self.file.variables[fields[0]].shape[-2:] if fields else ()
        beside = corners and ocean.moved(corners, -0.5, -0.5)
        return self._listed("t") or beside or ocean.supergrid(self.file, cells)

    def points(self) -> dict[str, Points]:
        if (centres := self._centres()) is None:
            return {}
        found = {}
        for name in self._fields():
            shift = next((s for names, s in _SHIFTS.items() if re.fullmatch(names, name)), (0, 0))
            corners = self._listed("u") if all(shift) else None
            found[name] = corners or ocean.moved(centres, *shift)
        return found

    def masks(self) -> dict[str, str]:
        mask = self.first("tmask", "kmt", "KMT", "mask")
        return dict.fromkeys(self._fields(), mask) if mask else {}

    def date(self) -> tuple[str, float] | None:
        # CICE 5 counts its years from the start of the run, so it gives no date.
        year, month, day, seconds = map(self.number, ("myear", "mmonth", "mday", "msec"))
        if year is None or month is None or day is None:
            return None
        return f"{year:.0f}-{month:.0f}-{day:.0f}", seconds or 0.0

    def defaults(self) -> dict[str, Any]:
        bounds = {
            name: limits
            for names, limits in _BOUNDS.items()
            for name in self.file.variables
            if re.fullmatch(names, name)
        }
        return {"ensemble.bounds": bounds}

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        for corner, edge in (("uvel", "uvelE"), ("vvel", "vvelN")):
            if self.first(edge) and corner in analysed and edge not in analysed:
                yield (
                    f"on its C grid CICE computes {corner} anew from {edge}, so it will lose that "
                    f"analysis. Add {edge} to ensemble.variables."
                )

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        names = [name for name in ("aicen", "vicen", "vsnon") if self.first(name)]
        if names[:2] != ["aicen", "vicen"] or not set(names) & set(analysed):
            return
        before = written.prior("aicen")
        area, volume = written.read("aicen"), written.read("vicen")
        thickness = _per_area(written.prior("vicen"), before)
        kept = area * np.where(thickness > 0, thickness, _middles(area.shape[-3]))
        if "aicen" not in analysed:
            area = np.where((volume == 0) & (thickness > 0), 0.0, area)
        touched = (area != before) | (volume != written.prior("vicen"))
        if "vicen" in analysed:
            most = area * np.maximum(thickness, _THICKEST)
            kept = np.where(volume > 0, np.minimum(volume, most), kept * (area > 0))
        written.write("aicen", area)
        written.write("vicen", np.where(touched, kept, volume))
        self._set(written, _NEW_ICE, before <= 0, area <= 0)
        if "vsnon" in names:
            old, snow = written.prior("vsnon"), written.read("vsnon")
            kept = snow * (area > 0) if "vsnon" in analysed else area * _per_area(old, before)
            snow = np.where((area != before) | (snow != old), kept, snow)
            written.write("vsnon", snow)
            self._set(written, _NEW_SNOW, old <= 0, snow <= 0)

    def _set(self, written: WrittenFile, new: dict[str, float], was: Bools, is_now: Bools) -> None:
        """Fill in a state where ice or snow ``was`` absent and is no longer; clear the reverse."""
        for name, variable in self.file.variables.items():
            value = next((new[names] for names in new if re.fullmatch(names, name)), None)
            if value is not None and variable.shape == was.shape:
                cleared = np.where(is_now & ~was, value * (name == "Tsfcn"), np.nan)
                written.write(name, np.where(was & ~is_now, value, cleared))


def _per_area(volume: Floats, area: Floats) -> Floats:
    return np.where(area > 0, volume / np.where(area > 0, area, 1.0), 0.0)


def _middles(count: int) -> Floats:
    """The thickness in metres in the middle of each of CICE's usual categories: (count, 1, 1)."""
    widths = 3 / count * (1 + 15 * (1 + np.tanh(3 * (np.arange(count) / count - 1))))
    return np.asarray(np.cumsum(widths) - widths / 2)[:, None, None]
