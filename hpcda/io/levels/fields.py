"""The vertical coordinates of all of an ensemble's fields, taken together."""

from dataclasses import replace

import numpy as np

from hpcda.errors import InputError
from hpcda.io.levels.settings import VerticalSettings
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.hyperslabs import LEVEL, TIME, View, Y


def share_levels(fields: list[Field]) -> list[Field]:
    """Let a field whose own file only labels its levels take those of a field on the same grid.

    FV3 stores its tracers in one file, and the thickness of their layers in another. So does MOM6
    with its currents, and a point on an edge then takes the levels of a cell beside it.
    """
    hosts = [field for field in fields if field.vertical and field.vertical.by_column]
    return [next((_hosted(f, host) for host in hosts if _needs(f, host)), f) for f in fields]


def require_effects(ensemble: Ensemble, grid: VerticalSettings) -> None:
    """Refuse a setting that names variables from which no level is computed."""
    owns = [field.vertical for field in ensemble.fields if field.vertical]
    every = [each for own in owns for each in (own, *own.others.values())]
    used = {word for each in every for word in (*each.variables(), *each.name.split())}
    for key, names in grid.vertical_names.items():
        if names and not any(name in used for name in names[:2]):
            raise InputError(
                f"{ensemble.files[0]}: grid.{key} ({' + '.join(names)}) gives the levels of no "
                "analysed variable. Name variables that fit their vertical dimension, or remove it."
            )


def _needs(field: Field, host: Field) -> bool:
    own, ours, theirs = field.vertical, field.view.spans[LEVEL], host.view.spans[LEVEL]
    return (
        own is not None
        and not own.by_column
        and (own.measure == "other" or own.nominal or _in_layers(field, host))
        and own.name not in field.opener.grid.vertical
        and field.files != host.files
        and ours.dimension == theirs.dimension
        and (field.slab == host.slab or _staggered(field.view, host.view))
        and field.view.shape[TIME] == host.view.shape[TIME]
        and np.array_equal(np.sort(ours.places), theirs.places)
    )


def _in_layers(field: Field, host: Field) -> bool:
    """Whether a list of depths labels layers whose thicknesses the host's file gives."""
    assert field.vertical is not None and host.vertical is not None
    return (
        field.vertical.kind == host.vertical.kind == "depth" and host.vertical.formula == "layers"
    )


def _staggered(view: View, other: View) -> bool:
    """Whether two views have their rows and columns in the same places, but for one at an end."""
    return all(
        not ours.faces
        and ours.dimension in view.dimensions
        and theirs.dimension in other.dimensions
        and view.dimensions[::-1].index(ours.dimension)
        == other.dimensions[::-1].index(theirs.dimension)
        and len(np.setxor1d(ours.places, theirs.places)) <= 1
        for ours, theirs in zip(view.spans[Y:], other.spans[Y:], strict=True)
    )


def _hosted(field: Field, host: Field) -> Field:
    assert host.vertical is not None
    spans = list(field.view.spans)
    spans[LEVEL] = host.view.spans[LEVEL]
    beside = [
        theirs._replace(places=np.clip(ours.places, theirs.places.min(), theirs.places.max()))
        for ours, theirs in zip(spans[Y:], host.view.spans[Y:], strict=True)
    ]
    source = replace(host.view, spans=(*host.view.spans[:Y], *beside))
    return replace(
        field,
        view=replace(field.view, spans=tuple(spans)),
        vertical=replace(
            host.vertical, host=(host.files, host.view if field.slab == host.slab else source)
        ),
    )
