"""NEMO: restart files, and the output of XIOS, with mesh_mask.nc or domain_cfg.nc beside them.

The names follow NEMO's restart.F90, daymod.F90 and domvvl.F90, and the north fold follows
its routine lbc_nfd (https://www.nemo-ocean.eu). The leapfrog scheme stores each field "now" and
"before". NEMO's own direct initialization (asminc.F90) puts the analysis into both, and so does
hpcda. All variables have the same dimensions, although u lies half a cell along x, and v along y.
JEDI's interface (https://github.com/MetOffice/orca-jedi) leaves the fields' names to its user.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from hpcda.conventions import ocean
from hpcda.conventions.dependents import increment
from hpcda.conventions.nemo_halos import Halos
from hpcda.conventions.protocol import Convention, Points, WrittenFile, means

#: A restart's fields now and before, with what they hold under EOS-80.
_FIELDS = {
    ("tn", "tb"): ocean.POTENTIAL,
    ("sn", "sb"): ocean.PRACTICAL,
    ("un", "ub"): ocean.ALONG_X,
    ("vn", "vb"): ocean.ALONG_Y,
    ("sshn", "sshb"): ocean.SEA_LEVEL,
}
#: What output files hold under names that often lack a standard name.
_OUTPUT = {
    "votemper|toce|toce_pot|thetao_pot": ocean.POTENTIAL,
    "vosaline|soce|soce_pra|so_pra": ocean.PRACTICAL,
    "toce_con|thetao_con": ocean.CONSERVATIVE,
    "soce_abs|so_abs": ocean.ABSOLUTE,
    "vozocrtx|uoce|uo|ssu|uos": ocean.ALONG_X,
    "vomecrty|voce|vo|ssv|vos": ocean.ALONG_Y,
    "sossheig|ssh": ocean.SEA_LEVEL,
    "sosstsst": means("sea_surface_temperature", "degC"),
    "sosaline": means("sea_surface_salinity", "psu"),
}
_DOUBT = (
    "that NEMO ran with EOS-80, so that its temperature is potential and its salinity practical. "
    "Say what they are in ensemble.quantities; under TEOS-10 they are "
    "sea_water_conservative_temperature and sea_water_absolute_salinity"
)
#: Where each kind of point lies from its cell's centre, along y and x.
_SHIFTS = {"t": (0.0, 0.0), "u": (0.0, 0.5), "v": (0.5, 0.0)}


class NEMO(Convention):
    """NEMO's ocean, from version 3.6."""

    name = "nemo"

    def evidence(self) -> str | None:
        names = set(self.file.variables)
        if pair := next((pair for pair in _FIELDS if set(pair) <= names), None):
            return f"the files hold {pair[0]} and {pair[1]}, NEMO's two time levels"
        found = self.first("nav_lev", "nav_lon", "nav_lon_grid_T", "glamt")
        return found and f"the files hold {found}"

    def attributes(self) -> dict[str, dict[str, Any]]:
        said = {
            name: meaning
            for names, meaning in _OUTPUT.items()
            for name in names.split("|")
            if name in self.file.variables
            and not self.file.variables[name].attributes.get("standard_name")
        }
        equation = self.number("neos")
        for (now, before), meaning in _FIELDS.items():
            if now in ("tn", "sn") and equation == -1:
                meaning = ocean.CONSERVATIVE if now == "tn" else ocean.ABSOLUTE
            elif now in ("tn", "sn") and equation is None:
                meaning = meaning | {"assumption": _DOUBT}
            said |= {before: {"units": meaning["units"]}, self.first(now) or before: meaning}
        said["nav_lev"] = {"units": "m", "positive": "down"}
        # Before version 4 the levels' dimension is z, and nothing ties nav_lev to it.
        levels = self.file.variables["nav_lev"].dimensions if self.first("nav_lev") else ()
        for name, variable in self.file.variables.items():
            if variable.ndim > 2 and set(levels) & set(variable.dimensions):
                listed = f"{variable.attributes.get('coordinates', '')} nav_lev"
                said[name] = said.get(name, {}) | {"coordinates": listed.strip()}
        # Thicknesses that move with the surface are best, and then each column's depths at rest.
        if best := self.first("e3t_n", "e3t_b", "e3t", "gdept_0", "e3t_0"):
            said[best] = means("depth" if best == "gdept_0" else "cell_thickness", "m")
        return ocean.with_own_units(self.file, said)

    def points(self) -> dict[str, Points]:
        found = {}
        for kind, names in self._by_kind().items():
            for name in names:
                own = Points(f"gphi{kind}", f"glam{kind}")
                centres = Points("gphit", "glamt", _SHIFTS[kind])
                # An output file's nav_lon is that of its own points; a restart's, of the centres.
                in_restart = any(name in pair for pair in _FIELDS)
                rest = [Points("nav_lat", "nav_lon", _SHIFTS[kind])] if in_restart else []
                if fitting := [p for p in (own, centres, *rest) if self._fits(name, *p[:2])]:
                    found[name] = fitting[0]
        return found

    def masks(self) -> dict[str, str]:
        # NEMO holds 0 on land, and no sea is without salt.
        centres = self.first("tmask", "sn", "sb", "soce", "vosaline", "so", "tmaskutil")
        masks = {"t": centres, "u": self.first("umask"), "v": self.first("vmask")}
        kinds = self._by_kind().items()
        return {name: mask for kind, names in kinds if (mask := masks[kind]) for name in names}

    def date(self) -> tuple[str, float] | None:
        day, elapsed = self.number("ndastp"), self.number("adatrj")
        if day is None or elapsed is None or not np.isfinite(day + elapsed):
            return None
        hours, minutes = divmod(self.number("ntime") or 0, 100)
        # ndastp is the day of the last step, so a run that ends at midnight ends a day later.
        seconds = round(86400 * elapsed + 3600 * hours + 60 * minutes) % 86400 or 86400
        return f"{day // 10000:.0f}-{day // 100 % 100:.0f}-{day % 100:.0f}", seconds

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        own = [name for name in analysed if name in self.file.variables]
        if not any(self.first(*pair) for pair in _FIELDS):
            return  # NEMO does not start from its output files
        if self.first("nav_lat") and self.first("nav_lon"):
            halos = Halos.of(written.prior("nav_lat"), written.prior("nav_lon"))
            for kind, names in self._by_kind().items():
                for name in names:
                    if halos and name in own and self._fits(name, "nav_lat"):
                        written.write(name, halos.filled(written.read(name), _SHIFTS[kind]))
        for pair in _FIELDS:
            for one, other in (pair, pair[::-1]):
                if one in own and other not in own and other in self.file.variables:
                    ocean.add(written, other, increment(written, one))
        salt = self.first("sn", "sb")
        for height, thickness in (("sshn", "e3t_n"), ("sshb", "e3t_b")):
            if salt and self.first(height) and self.first(thickness) and thickness not in own:
                wet = np.nan_to_num(written.prior(thickness) * (written.prior(salt) != 0))
                total = wet.sum(axis=-3, keepdims=True)
                rise = increment(written, height)[..., None, :, :]
                ocean.add(written, thickness, wet * rise / np.where(total > 0, total, 1.0))

    def _by_kind(self) -> dict[str, list[str]]:
        """The fields on each kind of point, apart from those that describe the grid."""
        kinds: dict[str, list[str]] = {kind: [] for kind in _SHIFTS}
        for name, variable in self.file.variables.items():
            if variable.ndim < 2 or re.fullmatch(r"nav_l.*|glam.|gphi.|.mask.*|.*bounds.*", name):
                continue
            words = " ".join([*variable.dimensions, str(variable.attributes.get("standard_name"))])
            kind = "t"
            for each, axis, names in (("u", "x", "vozocrtx"), ("v", "y", "vomecrty")):
                named = re.fullmatch(rf"{each}([nb]|o|oce|os)|ss{each}|e3{each}(_.)?|{names}", name)
                if named or re.search(
                    rf"depth{each}\b|grid_{each.upper()}|_{axis}_velocity", words
                ):
                    kind = each
            kinds[kind].append(name)
        return kinds

    def _fits(self, name: str, *positions: str) -> bool:
        variables = self.file.variables
        own = variables[name].dimensions[-2:]
        return all(
            each in variables and variables[each].dimensions[-2:] == own for each in positions
        )
