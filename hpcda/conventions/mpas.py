"""The atmosphere of the Model for Prediction Across Scales (MPAS-A): restart, init and history.

The model's wind is u, the component across each edge of the mesh. The eastward and northward winds
at the cells are reconstructed from it. Levels lie at the fixed heights zgrid.

Sources: MPAS's src/core_atmosphere/mpas_atm_core.F, for what a restart computes anew, and
dynamics/mpas_atm_time_integration.F, for the coupled variables; and DART's models/mpas_atm, for the
equation of state and for carrying the increments of the cells' winds to the edges.
"""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.conventions.constructed import Constructed, Cuts, Reader, first_level
from hpcda.conventions.dependents import follow, increment, on_edges
from hpcda.conventions.protocol import Convention, Recipe, WrittenFile, means
from hpcda.grids.directions import east_and_north, unit
from hpcda.grids.metric import Metric

_EAST, _NORTH = _WINDS = ("uReconstructZonal", "uReconstructMeridional")
_MEANINGS = {
    **dict.fromkeys([_EAST, "u10"], means("eastward_wind", "m s-1")),
    **dict.fromkeys([_NORTH, "v10"], means("northward_wind", "m s-1")),
    **dict.fromkeys(["theta", "th2m"], means("air_potential_temperature", "K")),
    **dict.fromkeys(["qv", "q2"], means("humidity_mixing_ratio", "kg kg-1")),
    "u": means("wind_normal_to_edge", "m s-1"),
    "w": means("upward_air_velocity", "m s-1"),
    "rho": means("dry_air_density", "kg m-3"),
    "t2m": means("air_temperature", "K"),
    "skintemp": means("surface_temperature", "K"),
    "pressure": means("air_pressure", "Pa"),
    "surface_pressure": means("surface_air_pressure", "Pa"),
    "mslp": means("air_pressure_at_mean_sea_level", "Pa"),
    "zgrid": means("altitude", "m"),
    "ter": means("surface_altitude", "m"),
}
_MOIST = "(1 + 461.6 / 287 * qv)"
#: The equation of state comes first, since MPAS applies it to the analysis.
_PRESSURES = (f"1e5 * (rho * 287 * theta * {_MOIST} / 1e5) ** 1.4", "pressure_p + pressure_base")
_MESH = {"latCell", "lonCell", "cellsOnEdge"}


class MPAS(Convention):
    """MPAS-Atmosphere's files. The mesh may be in a static file, named as ``grid.file``."""

    name = "mpas"

    def evidence(self) -> str | None:
        found = [name for name in ("theta", "theta_m", "qv", "t2m") if name in self.file.variables]
        if "nCells" in self.file.dimensions and found:
            return f"the files hold {found[0]} on the dimension nCells"
        atmosphere = self.file.attributes.get("core_name") in ("atmosphere", "init_atmosphere")
        return "the files' core_name is MPAS's atmosphere" if atmosphere else None

    def attributes(self) -> dict[str, dict[str, Any]]:
        return _MEANINGS

    def recipes(self) -> list[Recipe]:
        held = set(self.file.variables)
        ways = [Recipe("air_pressure", formula, "Pa") for formula in _PRESSURES]
        pressure = [way for way in ways if set(way.inputs) <= held and "pressure" not in held]
        return [Recipe("air_potential_temperature", f"theta_m / {_MOIST}", "K"), *pressure[:1]]

    def constructed(self) -> Iterator[Constructed]:
        """The terrain, the cells' winds if the file lacks them, and the levels of the edges."""
        variables = self.file.variables
        if "zgrid" in variables and "ter" not in variables:
            zgrid = variables["zgrid"]
            yield first_level(zgrid, zgrid.dimensions[-1], _MEANINGS["ter"])
        if "u" not in variables or not set(variables) >= _MESH:
            return
        if {"edgesOnCell", "nEdgesOnCell", "latEdge", "lonEdge"} <= set(variables):
            dimensions = _swapped(variables["u"], "nEdges", "nCells")
            for axis, name in enumerate(_WINDS):
                yield Constructed(name, dimensions, _MEANINGS[name], partial(_cell_wind, axis))
        sources = {name: name for name in ("pressure", "zgrid") if name in variables}
        for recipe in self.recipes()[1:]:
            sources[recipe.quantity] = recipe.inputs[0]
        for name, like in sources.items():
            dimensions = _swapped(variables[like], "nCells", "nEdges")
            compute = partial(_at_edges, name, dimensions.index("nEdges"))
            attributes = _MEANINGS.get(name, _MEANINGS["pressure"])
            yield Constructed(f"{name}_edge", dimensions, attributes, compute, is_coordinate=True)

    def cautions(self, analysed: Collection[str], given: Collection[str]) -> Iterator[str]:
        if self._edges_follow(analysed) and not set(self.file.variables) >= _MESH:
            yield (
                "MPAS restarts from the edges' wind u, which cannot follow the cells' winds "
                "without cellsOnEdge. Name the static file as grid.file, or add u to "
                "ensemble.variables."
            )

    def finish(self, written: WrittenFile, analysed: Collection[str]) -> None:
        formulas = [
            ("theta_m", f"theta * {_MOIST}"),
            ("theta", f"theta_m / {_MOIST}"),
            ("rho_zz", "rho / zz"),
            ("rho", "rho_zz * zz"),
            *((name, _PRESSURES[0]) for name in ("pressure", "pressure_p")),
        ]
        follow(self.file, written, analysed, formulas)
        if self._edges_follow(analysed) and set(self.file.variables) >= _MESH:
            lat, lon = (np.degrees(written.prior(name)) for name in ("latCell", "lonCell"))
            cells = _two_cells(written.prior("cellsOnEdge"), len(lat))
            centres = Metric(spherical=True).embed(lat, lon)
            normals = np.nan_to_num(unit(centres[cells[:, 1]] - centres[cells[:, 0]]))
            east, north = (np.swapaxes(increment(written, name), -1, -2) for name in _WINDS)
            change = on_edges(east, north, (lat, lon), cells, normals)
            written.write("u", written.prior("u") + np.swapaxes(change, -1, -2))

    def _edges_follow(self, analysed: Collection[str]) -> bool:
        held = {"u", *_WINDS} <= set(self.file.variables)
        return held and "u" not in analysed and any(name in analysed for name in _WINDS)


def _swapped(variable: Any, old: str, new: str) -> tuple[str, ...]:
    return tuple(new if name == old else name for name in variable.dimensions)


def _two_cells(cells_on_edge: Floats, count: int) -> Ints:
    """Each edge's cells, counted from 0. An edge on the boundary has its one cell twice."""
    cells = np.nan_to_num(cells_on_edge).astype(np.int64) - 1
    return np.where((cells >= 0) & (cells < count), cells, cells[:, ::-1])


def _at_edges(name: str, axis: int, read: Reader, cuts: Cuts) -> Floats:
    """The mean of a variable over the two cells of some edges."""
    cells = _two_cells(read("cellsOnEdge", cuts), len(read("latCell", {})))
    values = read(name, {**cuts, "nCells": slice(cells.min(), cells.max() + 1)})
    return np.asarray(values.take(cells - cells.min(), axis).mean(axis + 1))


def _cell_wind(axis: int, read: Reader, cuts: Cuts) -> Floats:
    """The eastward (0) or northward (1) wind that best fits the winds across some cells' edges."""
    edges = np.nan_to_num(read("edgesOnCell", cuts)).astype(np.int64) - 1
    used = np.arange(edges.shape[1]) < read("nEdgesOnCell", cuts)[:, None]
    edges = np.where(used, edges, edges[:, :1])
    near, edges = {**cuts, "nEdges": slice(edges.min(), edges.max() + 1)}, edges - edges.min()
    lat, lon = (np.degrees(read(name, near))[edges] for name in ("latEdge", "lonEdge"))
    frames = east_and_north(*(np.degrees(read(name, cuts)) for name in ("latCell", "lonCell")))
    outward = unit(np.einsum("cex,acx->cea", Metric(spherical=True).embed(lat, lon), frames))
    own = np.r_[cuts["nCells"]][:, None] + 1
    signs = np.where(read("cellsOnEdge", near)[edges, 0] == own, 1.0, -1.0) * used
    weights, wind = np.linalg.pinv(outward * signs[..., None])[:, axis], read("u", near)
    terms = (w[:, None] * wind[..., e, :] for w, e in zip(weights.T, edges.T, strict=True))
    return np.asarray(sum(terms))
