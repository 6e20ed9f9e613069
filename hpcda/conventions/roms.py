"""The Regional Ocean Modeling System (ROMS): restart, initial, history and average files.

The names follow ROMS's varinfo.yaml and def_rst.F, and the depths of its terrain-following levels
follow def_info.F (https://github.com/myroms/roms). A perfect restart holds every time level, along
the dimensions ``two`` and ``three``. From any other file ROMS computes ubar and vbar anew as the
depth means of u and v (ini_fields.F), so the two must change together. As in DART's
interface (models/ROMS_rutgers), temp is potential temperature and depths move with zeta; DART does
not take files with several time levels.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.conventions import ocean
from hpcda.conventions.dependents import increment
from hpcda.conventions.protocol import Convention, Points, WrittenFile, means

_MEANINGS = {
    "temp": ocean.POTENTIAL,
    "salt": ocean.PRACTICAL,
    "zeta": ocean.SEA_LEVEL,
    "u": ocean.ALONG_X,
    "v": ocean.ALONG_Y,
    "ubar": means("barotropic_sea_water_x_velocity", "m s-1"),
    "vbar": means("barotropic_sea_water_y_velocity", "m s-1"),
    "u_eastward": means("eastward_sea_water_velocity", "m s-1"),
    "v_northward": means("northward_sea_water_velocity", "m s-1"),
    "h": means("sea_floor_depth_below_geoid", "m"),
    **{f"lat_{kind}": ocean.NORTH for kind in ("rho", "u", "v", "psi")},
    **{f"lon_{kind}": ocean.EAST for kind in ("rho", "u", "v", "psi")},
}
#: The kind of point that each pair of dimensions holds. CROCO's files have the shorter pairs.
_KINDS: dict[tuple[str, ...], str] = {
    ("eta_rho", "xi_rho"): "rho",
    **{(eta, "xi_u"): "u" for eta in ("eta_u", "eta_rho")},
    **{("eta_v", xi): "v" for xi in ("xi_v", "xi_rho")},
}
_SHIFTS = {"rho": (0.0, 0.0), "u": (0.0, 0.5), "v": (0.5, 0.0)}
#: The dimensions of time levels, each with the variable that counts to the latest.
_TIME_LEVELS = {"two": "nstp", "three": "kstp"}


class ROMS(Convention):
    """ROMS and the models that share its files."""

    name = "roms"

    def evidence(self) -> str | None:
        dimensions = self.file.dimensions
        if found := next((name for name in ("xi_rho", "s_rho") if name in dimensions), None):
            return f"the files have the dimension {found}"
        if "ocean_time" in dimensions and set(_TIME_LEVELS) & set(dimensions):
            return "the files have ocean_time, and a dimension of time levels"
        return None

    def attributes(self) -> dict[str, dict[str, Any]]:
        said = ocean.with_own_units(self.file, _MEANINGS)
        if self.first("angle"):
            in_degrees = "deg" in str(self.file.variables["angle"].attributes.get("units")).lower()
            said["angle"] = means(
                "angle_of_rotation_from_east_to_x", "degree" if in_degrees else "radian"
            )
        for levels, curves in (("s_rho", ("Cs_r", "Cs_rho")), ("s_w", ("Cs_w",))):
            if self.first(levels):
                said[levels] = self._levels(levels, self.first(*curves) or curves[0])
        return said

    def _levels(self, name: str, curve: str) -> dict[str, Any]:
        """What makes an s-coordinate one of CF's. Its file's own formula holds, if it gives one."""
        own = self.file.variables[name].attributes
        if own.get("formula_terms") and not self.first("Vtransform"):
            return {}
        floor = "bath" if "bath" in str(own.get("formula_terms")) else "h"
        return {
            "standard_name": f"ocean_s_coordinate_g{self._transform}",
            "formula_terms": f"s: {name} C: {curve} eta: zeta depth: {floor} depth_c: hc",
        }

    @property
    def _transform(self) -> int:
        """Files that are older than the second transformation do not name theirs."""
        levels = self.file.variables.get("s_rho")
        second = levels is not None and str(levels.attributes.get("standard_name")).endswith("g2")
        return int(self.number("Vtransform") or 1 + second)

    def points(self) -> dict[str, Points]:
        found, listed = {}, list(filter(self._lists, _SHIFTS))
        for name, pair in ocean.on_grid(self.file, _KINDS).items():
            if (kind := _KINDS[pair]) in listed:
                found[name] = Points(f"lat_{kind}", f"lon_{kind}")
            elif "rho" in listed:
                found[name] = Points("lat_rho", "lon_rho", _SHIFTS[kind])
        return found

    def _lists(self, kind: str) -> bool:
        """Whether the file has one kind of point's positions. Some fill them with zeros."""
        pair = [self.file.variables.get(f"{axis}_{kind}") for axis in ("lat", "lon")]
        if any(each is None for each in pair):
            return False
        corners = [each[(slice(0, 2),) * each.ndim] for each in pair if each is not None]
        return kind == "rho" or any(map(np.any, corners))

    def masks(self) -> dict[str, str]:
        fields = ocean.on_grid(self.file, _KINDS).items()
        masks = {name: self.first(f"mask_{_KINDS[pair]}", "mask_rho") for name, pair in fields}
        return {name: mask for name, mask in masks.items() if mask}

    def defaults(self) -> dict[str, Any]:
        latest, record = {}, -1
        if "restart" in str(self.file.attributes.get("type")) and self.first("ocean_time"):
            # A restart's two records are written in turn, and ROMS starts from the later.
            latest["ocean_time"] = record = int(self.file.variables["ocean_time"].whole().argmax())
        for dimension, counter in _TIME_LEVELS.items():
            if dimension in self.file.dimensions:
                own = self.file.variables.get(counter)
                latest[dimension] = 0 if own is None else int(np.ravel(own.whole())[record]) - 1
        return {"ensemble.select": latest}

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        changes = {name: self._spread(written, name) for name in analysed if self.first(name)}
        for layered, mean, axis in (("u", "ubar", -1), ("v", "vbar", -2)):
            if not (self.first(layered) and self.first(mean)):
                continue
            if mean in changes and layered not in changes:
                self._add(written, layered, changes[mean][..., None, :, :])
            elif layered in changes and mean not in changes:
                shares = self._shares(written, axis, changes[layered].shape)
                if shares is not None:
                    self._add(written, mean, (changes[layered] * shares).sum(axis=-3))

    def _time_axis(self, name: str) -> int | None:
        dimensions = self.file.variables[name].dimensions
        return next((dimensions.index(each) for each in _TIME_LEVELS if each in dimensions), None)

    def _spread(self, written: WrittenFile, name: str) -> Floats:
        """Give every time level the increment of the one that was analysed, and return that."""
        change, axis = increment(written, name), self._time_axis(name)
        if axis is None:
            return change
        changed = np.flatnonzero(
            np.moveaxis(change != 0, axis, 0).reshape(change.shape[axis], -1).any(axis=1)
        )
        if len(changed) == 1:
            values = written.read(name)
            others = values + (change.take(changed, axis) - change)
            # A concentration stays one: a field that is nowhere negative does not become so.
            written.write(name, others if (values < 0).any() else np.maximum(others, 0))
        return np.asarray(change.take(changed[-1] if len(changed) else 0, axis))

    def _add(self, written: WrittenFile, name: str, change: Floats) -> None:
        axis = self._time_axis(name)
        ocean.add(written, name, change if axis is None else np.expand_dims(change, axis))

    def _shares(self, written: WrittenFile, axis: int, shape: tuple[int, ...]) -> Floats | None:
        """Each layer's part of the water's depth, between the centres along an axis."""
        if not all(map(self.first, ("h", "hc", "Cs_w"))):
            return None
        depth, critical = np.moveaxis(written.prior("h"), axis, 0), self.number("hc") or 0.0
        # A part that was cut from a grid may have an edge after its last centre.
        depth = (depth + np.concatenate([depth[1:], depth[-1:]]))[: shape[axis]] / 2
        depth = np.moveaxis(depth, 0, axis)
        curve = np.diff(written.prior("Cs_w").ravel())[:, None, None]
        if len(curve) != shape[-3]:
            return None
        layers = critical / len(curve) + curve * (depth - critical * (self._transform == 1))
        return np.asarray(layers / layers.sum(axis=0))
