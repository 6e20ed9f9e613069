"""Read a CF grid mapping, which places a rotated or a projected grid on the globe."""

from typing import Any

import numpy as np

from hpcda.grids.projected import Projection
from hpcda.io.attributes import attribute, text
from hpcda.io.extras import needs
from hpcda.io.geometry.recognition import Axes
from hpcda.io.stores.header import Header
from hpcda.io.units import unit_ratio


def is_rotated(header: Header, axes: Axes) -> bool:
    """Whether the grid's own axes are latitudes and longitudes about another pole."""
    mapping = header.store.variables[axes.mapping or ""]
    return text(mapping, "grid_mapping_name") == "rotated_latitude_longitude"


def read_projection(header: Header, axes: Axes) -> Projection:
    """The projection of ``axes.mapping``, after checking that it places the grid's axes."""
    with needs("projections", header.path):
        from pyproj.exceptions import ProjError

    mapping = header.store.variables[axes.mapping or ""]
    y, x = (header.variables[each.name or ""] for each in (axes.y, axes.x))
    attributes = {key: _plain(value) for key, value in mapping.attributes.items()}
    scales = _scale(header, axes, y, mapping), _scale(header, axes, x, mapping)
    if "crs_wkt" not in attributes and "spatial_ref" not in attributes:
        # CF gives these in the units of the axes, and pyproj takes them in metres.
        for key, scale in zip(("false_northing", "false_easting"), scales, strict=True):
            if key in attributes:
                attributes[key] = float(attributes[key]) * scale
    projection = Projection(attributes, scales)
    try:
        corners = np.meshgrid(*(header.values(each).ravel()[[0, -1]] for each in (y, x)))
        placed = np.isfinite(projection.to_globe(*corners)).all()
    except (ProjError, KeyError, ValueError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise header.error(
            f"the grid mapping {mapping.name} cannot be used: {cause}. Correct it, or give the "
            "longitudes and latitudes in a file named as grid.file."
        ) from None
    if not placed:
        raise header.error(
            f"the grid mapping {mapping.name} puts corners of the grid off the globe. Check the "
            f"units of {y.name} and {x.name}, or take a part with ensemble.select."
        )
    return projection


def _scale(header: Header, axes: Axes, axis: Any, mapping: Any) -> float:
    """What turns the values of an axis into metres, unless they are degrees."""
    units = text(axis, "units")
    if is_rotated(header, axes):
        return 1.0
    if units.lower().startswith("rad"):  # a satellite's scanning angle
        return float(attribute(mapping, "perspective_point_height", 1.0))
    if not units or not (ratio := unit_ratio(units, "m")):
        raise header.error(
            f"{axis.name} is an axis of the projection {mapping.name}, but has no units of length. "
            f'Give them, as in ensemble.units = {{ {axis.name} = "m" }}.'
        )
    return ratio


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
