"""What the conventions of the ocean and its ice have in common."""

from collections.abc import Collection
from typing import Any

from hpcda.arrays import Floats
from hpcda.conventions.protocol import Contents, Points, WrittenFile, means

POTENTIAL = means("sea_water_potential_temperature", "degC")
CONSERVATIVE = means("sea_water_conservative_temperature", "degC")
PRACTICAL = means("sea_water_practical_salinity", "psu")
ABSOLUTE = means("sea_water_absolute_salinity", "g kg-1")
SEA_LEVEL = means("sea_surface_height_above_geoid", "m")
ALONG_X, ALONG_Y = (means(f"sea_water_{axis}_velocity", "m s-1") for axis in "xy")
NORTH, EAST = means("latitude", "degrees_north"), means("longitude", "degrees_east")


def with_own_units(
    file: Contents, meanings: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    """``meanings``, less the units of temperatures and lengths that the file states itself."""
    return {
        name: {
            key: value
            for key, value in said.items()
            if key != "units"
            or value not in ("degC", "m", "m s-1")
            or not file.variables[name].attributes.get("units")
        }
        for name, said in meanings.items()
        if name in file.variables
    }


def on_grid(file: Contents, dimensions: Collection[tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """The variables whose last two dimensions are one of some pairs, each with its pair."""
    pairs = {name: tuple(variable.dimensions[-2:]) for name, variable in file.variables.items()}
    return {name: pair for name, pair in pairs.items() if pair in dimensions}


def supergrid(file: Contents, cells: tuple[int, ...]) -> Points | None:
    """The centres of some cells on a mosaic's grid, which also lists their edges and corners."""
    x = file.variables.get("x")
    if x is None or "y" not in file.variables or x.shape != tuple(2 * n + 1 for n in cells):
        return None
    in_degrees = str(x.attributes.get("units", "degrees")).startswith("deg")
    return Points("y", "x", (1, 1), 2) if in_degrees else None


def moved(points: Points, north: float, east: float) -> Points:
    """The points that lie some fractions of a cell along y and x from others."""
    shift = points.shift[0] + points.step * north, points.shift[1] + points.step * east
    return points._replace(shift=shift)


def add(written: WrittenFile, name: str, change: Floats) -> None:
    """Add to a variable."""
    written.write(name, written.read(name) + change)
