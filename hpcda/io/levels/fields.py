"""The vertical coordinates of all of an ensemble's fields, taken together."""

from dataclasses import replace

import numpy as np

from hpcda.errors import InputError
from hpcda.io.levels.settings import VerticalSettings
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.hyperslabs import LEVEL, TIME


def share_levels(fields: list[Field]) -> list[Field]:
    """Let a field whose own file only labels its levels take those of a field on the same points.

    FV3 stores its tracers in one file, and the thickness of their layers in another.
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
        and (own.measure == "other" or own.nominal)
        and own.name not in field.opener.grid.vertical
        and field.files != host.files
        and (field.slab, ours.dimension) == (host.slab, theirs.dimension)
        and field.view.shape[TIME] == host.view.shape[TIME]
        and np.array_equal(np.sort(ours.places), theirs.places)
    )


def _hosted(field: Field, host: Field) -> Field:
    assert host.vertical is not None
    spans = list(field.view.spans)
    spans[LEVEL] = host.view.spans[LEVEL]
    return replace(
        field,
        view=replace(field.view, spans=tuple(spans)),
        vertical=replace(host.vertical, host=(host.files, host.view)),
    )
