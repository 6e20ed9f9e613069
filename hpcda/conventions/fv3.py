"""GFDL's cubed-sphere dynamical core FV3, as in GFS, SHiELD and AM4: restart and history files.

A member has a file of each kind for each tile, and none holds positions. The model's winds u and v
lie along the cells' edges (the D grid); ua and va are eastward and northward at the centres.
Pressure is the sum of delp from the top, where it is the first ak in fv_core.res.nc.

Sources: FV3's tools/fv_io.F90; and FV3-JEDI's VariableChange/Utils, for pressure from delp and for
carrying the increments of ua and va to the edges.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.conventions.dependents import increment, on_edges
from hpcda.conventions.protocol import Convention, WrittenFile, means
from hpcda.grids.directions import dot, unit
from hpcda.grids.metric import Metric

_MEANINGS = {
    **dict.fromkeys(["T", "t2m", "tmp", "tmp2m"], means("air_temperature", "K")),
    **dict.fromkeys(["sphum", "q2m", "spfh", "spfh2m"], means("specific_humidity", "kg kg-1")),
    **dict.fromkeys(["ua", "u_srf", "ugrd", "ugrd10m"], means("eastward_wind", "m s-1")),
    **dict.fromkeys(["va", "v_srf", "vgrd", "vgrd10m"], means("northward_wind", "m s-1")),
    **dict.fromkeys(["delp", "dpres"], means("air_pressure_thickness", "Pa")),
    "u": means("x_wind", "m s-1"),
    "v": means("y_wind", "m s-1"),
    "W": means("upward_air_velocity", "m s-1"),
    "DZ": {"units": "m"},
    "o3mr": means("mass_fraction_of_ozone_in_air", "kg kg-1"),
    "phis": means("surface_geopotential", "m2 s-2"),
    "hgtsfc": means("surface_altitude", "m"),
    "pressfc": means("surface_air_pressure", "Pa"),
    "ak": {"units": "Pa"},
}
#: Variables that only FV3 stores together.
_SIGNS = (("delp", "T"), ("delp", "phis"), ("dpres", "tmp"), ("sphum", "zaxis_1"), ("t2m", "slmsk"))


class FV3(Convention):
    """FV3's fv_core, fv_tracer and sfc_data files, and the history files of the UFS."""

    name = "fv3"

    def evidence(self) -> str | None:
        names = {*self.file.variables, *self.file.dimensions}
        found = next((pair for pair in _SIGNS if names.issuperset(pair)), None)
        of_fms = not names.isdisjoint(["xaxis_1", "grid_xt"])
        return f"the files have FMS's axes, {found[0]} and {found[1]}" if found and of_fms else None

    def attributes(self) -> dict[str, dict[str, Any]]:
        return _MEANINGS

    def beside(self, name: str) -> list[str]:
        found = re.match(r"(.*?)(fv_core|fv_tracer|sfc_data)\.", name)
        return [f"{found[1] if found else ''}fv_core.res.nc"]

    def defaults(self) -> dict[str, Any]:
        return {"grid.top_pressure": self._top() or 0.0}

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        if "delp" in self.file.variables and self._top() is None and "top_pressure" not in given:
            yield (
                "no fv_core.res.nc lies beside the members, so the pressure at FV3's top is taken "
                "as 0. Add that file to grid.file, or set grid.top_pressure."
            )
        held = set(self.file.variables)
        if "sphum" in held and "delp" not in held and held.issuperset(analysed):
            yield (
                "FV3's tracers lie at known pressures only if a variable of fv_core is listed too. "
                "Add delp to ensemble.variables; `updates` in [[observations]] can hold it fixed."
            )

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        held = {"u", "v", "ua", "va"} <= set(self.file.variables)
        if not held or ("ua" not in analysed and "va" not in analysed):
            return
        lat, lon = written.positions("ua")
        east, north = (self._by_cell(name, increment(written, name)) for name in ("ua", "va"))
        for name, axis in (("u", -2), ("v", -3)):
            if name not in analysed:
                middles = unit(Metric(spherical=True).embed(*written.positions(name)))
                along = np.gradient(middles, axis=axis)
                along = unit(along - dot(along, middles) * middles).reshape(-1, 3)
                cells = _cells_beside(middles.reshape(-1, 3), lat.ravel(), lon.ravel())
                change = on_edges(east, north, (lat.ravel(), lon.ravel()), cells, along)
                change = change.reshape(*change.shape[:-1], *middles.shape[:-1])
                change = np.moveaxis(change, -3, 0) if self._is_tiled(name) else change
                written.write(name, written.prior(name) + change)

    def _top(self) -> float | None:
        ak = self.file.variables.get("ak")
        values = self.file.attributes.get("ak") if ak is None else ak.whole()
        return None if values is None else float(np.ravel(values)[0])

    def _is_tiled(self, name: str) -> bool:
        return bool(self.file.variables[name].dimensions[0] == "tile")

    def _by_cell(self, name: str, values: Floats) -> Floats:
        """A field with the cells of all its tiles along the last axis."""
        if self._is_tiled(name):
            return np.moveaxis(values, 0, -3).reshape(*values.shape[1:-2], -1)
        return values.reshape(*values.shape[:-2], -1)


def _cells_beside(middles: Floats, lat: Floats, lon: Floats) -> Any:
    """The two cells of each edge, on whichever tile. On a region's boundary, one cell twice."""
    from scipy.spatial import KDTree

    distances, cells = KDTree(unit(Metric(spherical=True).embed(lat, lon))).query(middles, k=2)
    return np.where(distances < 1.5 * distances[:, :1], cells, cells[:, :1])
