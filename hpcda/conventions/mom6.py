"""MOM6: restart and output files, with a static, geometry or ocean_hgrid.nc file beside them.

The names follow MOM6's MOM.F90 and MOM_dynamics_split_RK2.F90 (https://github.com/mom-ocean/MOM6).
As in DART's interface to MOM6, depth is the sum of the thicknesses ``h``, and the axes lonh and
lath are only labels beside geolon and geolat. The free surface is the top of the layers, so the two
must change together. With symmetric memory, u and v also have the western and southern edges.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from hpcda.conventions import ocean
from hpcda.conventions.dependents import increment
from hpcda.conventions.protocol import Convention, Points, Recipe, WrittenFile, means

_MEANINGS = {
    **dict.fromkeys(["Temp", "temp"], ocean.POTENTIAL),
    **dict.fromkeys(["Salt", "salt"], ocean.PRACTICAL),
    "contemp": ocean.CONSERVATIVE,
    "abssalt": ocean.ABSOLUTE,
    **dict.fromkeys(["u", "uo", "SSU", "ssu"], ocean.ALONG_X),
    **dict.fromkeys(["v", "vo", "SSV", "ssv"], ocean.ALONG_Y),
    **dict.fromkeys(["ave_ssh", "sfc", "SSH"], ocean.SEA_LEVEL),
    "SST": means("sea_surface_temperature", "degC"),
    "SSS": means("sea_surface_salinity", "psu"),
    "h": means("cell_thickness", "m"),
}
#: The dimensions of the centres and of the edges, in restarts and in output files.
_NAMES = (("lath", "lonh", "latq", "lonq"), ("yh", "xh", "yq", "xq"))
#: By whether they are on the edges along y and x, the ends of the names of positions and masks.
_ENDS = {(0, 0): ("",), (0, 1): ("_u",), (1, 0): ("_v",), (1, 1): ("_c", "b")}
#: Metres. No layer is thinner than MOM6's ANGSTROM.
_THINNEST = 1e-10


class MOM6(Convention):
    """MOM6's ocean."""

    name = "mom6"

    def evidence(self) -> str | None:
        for y, x, _, _ in _NAMES:
            if {y, x} <= set(self.file.dimensions):
                return f"the files have the dimensions {y} and {x}"
        return None

    def attributes(self) -> dict[str, dict[str, Any]]:
        said = ocean.with_own_units(self.file, _MEANINGS)
        said = {
            name: each
            for name, each in said.items()
            if not self.file.variables[name].attributes.get("standard_name")
        }
        for name in filter(self.first, ("Layer", "zl")):
            # Nominal depths are positive numbers, although a restart may say that they count up.
            if self.file.variables[name].attributes.get("units") in ("m", "meter", "meters"):
                said[name] = {"positive": "down"}
        if self._in_mass:
            said.pop("h", None)
        if (centres := self._centres()) and centres.step == 2:
            said |= {"y": ocean.NORTH, "x": ocean.EAST}
        return said

    def recipes(self) -> list[Recipe]:
        # Without the Boussinesq approximation h is a mass, which a typical density turns to metres.
        return [Recipe("cell_thickness", "h / 1035", "m")] if self._in_mass else []

    @property
    def _in_mass(self) -> bool:
        return bool(self.first("h")) and "kg" in str(
            self.file.variables["h"].attributes.get("units")
        )

    def _fields(self) -> dict[str, tuple[int, int]]:
        """For each field, whether it lies on the edges along y and along x."""
        kinds: dict[tuple[str, ...], tuple[int, int]] = {
            (names[2 * j], names[1 + 2 * i]): (j, i) for names in _NAMES for j, i in _ENDS
        }
        return {name: kinds[pair] for name, pair in ocean.on_grid(self.file, kinds).items()}

    def _cells(self) -> tuple[int, ...]:
        lengths = self.file.dimensions
        return next(((lengths[y], lengths[x]) for y, x, *_ in _NAMES if {y, x} <= set(lengths)), ())

    def _centres(self) -> Points | None:
        if self.first("geolat") and self.first("geolon"):
            fits = self.file.variables["geolat"].shape[-2:] == self._cells()
            return Points("geolat", "geolon") if fits else None
        return ocean.supergrid(self.file, self._cells())

    def points(self) -> dict[str, Points]:
        found, variables, cells = {}, self.file.variables, self._cells()
        if centres := self._centres():
            for name, edges in self._fields().items():
                shape = variables[name].shape[-2:]
                # An edge lies after its cell, or before it if the first edge is stored too.
                shift = [
                    edge * (0.5 - n + m) for edge, n, m in zip(edges, shape, cells, strict=True)
                ]
                found[name] = ocean.moved(centres, *shift)
                for end in _ENDS[edges]:
                    own = [variables.get(f"geo{axis}{end}") for axis in ("lat", "lon")]
                    if all(each is not None and each.shape[-2:] == shape for each in own):
                        found[name] = Points(f"geolat{end}", f"geolon{end}")
        return found

    def masks(self) -> dict[str, str]:
        # A restart holds 0 on land, and no sea is without salt.
        masks = {
            name: self.first(f"wet{_ENDS[edges][0]}", "wet", "Salt")
            for name, edges in self._fields().items()
        }
        return {name: mask for name, mask in masks.items() if mask}

    def defaults(self) -> dict[str, Any]:
        return {"ensemble.bounds": {"h": (_THINNEST, np.inf)}}

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        if not self._centres() and not {"longitude", "latitude", "x", "y"} & set(given):
            y, x = next((names[:2] for names in _NAMES if self.first(names[0])), _NAMES[0][:2])
            yield (
                f"{x} and {y} are taken as positions, but on a tripolar or turned grid they are "
                "only labels. Name MOM6's ocean_geometry.nc, static file or ocean_hgrid.nc as "
                f'grid.file, or confirm a regular grid with grid.longitude = "{x}".'
            )

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        if not self.first("h"):
            return
        density = 1035 if self._in_mass else 1
        heights = [name for name in ("sfc", "ave_ssh") if self.first(name)]
        moved = next((name for name in heights if name in analysed), None)
        if "h" not in analysed:
            if moved is None:
                return
            layers = np.nan_to_num(written.prior("h"))
            total = np.maximum(layers.sum(axis=-3, keepdims=True), _THINNEST)
            stretch = 1 + density * increment(written, moved)[..., None, :, :] / total
            thinnest = np.minimum(layers, _THINNEST)
            written.write("h", np.maximum(written.prior("h") * stretch, thinnest))
        change = increment(written, "h")
        followers = dict.fromkeys(heights, change.sum(axis=-3) / density)
        for name, own in (followers | {"p_bot": change.sum(axis=-3)}).items():
            if self.first(name) and name not in analysed:
                ocean.add(written, name, own)
        if self.first("h2") and "h2" not in analysed:
            layers = written.prior("h2")
            written.write("h2", np.maximum(layers + change, np.minimum(layers, _THINNEST)))
