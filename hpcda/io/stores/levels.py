"""Compute a vertical coordinate that differs from column to column, over this rank's box."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcda.arrays import Floats
from hpcda.io.stores.ensemble import Ensemble, Field
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import LEVEL, MEMBER, TIME, Span, View
from hpcda.io.stores.read import boxed, decoded_pieces
from hpcda.io.stores.settings import EnsembleSettings, GridSettings
from hpcda.io.stores.vertical import FORMULAS, counterparts
from hpcda.parallel.decomposition import Decomposition


def read_levels(
    ensemble: Ensemble, decompositions: Sequence[Decomposition], settings: EnsembleSettings
) -> dict[str, Floats]:
    """By field with such a coordinate: its members' mean, (ny, nx, times, levels). Collective."""
    levels: dict[str, Floats] = {}
    known: dict[Any, Floats] = {}
    with decompositions[0].world.together():
        for field in ensemble.fields:
            if field.vertical and field.vertical.terms:
                key = (field.files, field.vertical.name, field.view.dimensions)
                if key not in known:
                    view = boxed(field.view, decompositions[field.slab].box)
                    known[key] = _coordinate(field, view, settings)
                levels[field.name] = known[key]
    return levels


def _coordinate(field: Field, view: View, settings: EnsembleSettings) -> Floats:
    assert field.vertical is not None
    terms: dict[str, Any] = defaultdict(float)
    if all(view.shape):
        for path in field.files:
            with field.opener(path) as store:
                header = Header(store, settings, GridSettings())
                for term, (name, factor) in field.vertical.terms.items():
                    mean = _member_mean(header, header.variables[name], view)
                    terms[term] = terms[term] + mean * (factor / len(field.files))
    with np.errstate(all="ignore"):
        formula = field.vertical.formula
        total = FORMULAS[formula][2](terms) if formula and terms else sum(terms.values(), 0.0)
    return np.ascontiguousarray(np.broadcast_to(total, view.shape[TIME:]).transpose(2, 3, 0, 1))


def _member_mean(header: Header, term: Any, view: View) -> Floats:
    """A term's mean over one file's members at the points of ``view``: (time, level, y, x).

    An axis that the term lacks has length one. Along a staggered one, the term is interpolated.
    """
    pairs = counterparts(header, term, header.variables[view.name]) or {}
    own = {theirs: name for name, theirs in pairs.items()}
    lengths = header.store.dimensions
    spans, between = [], {}
    for axis, span in enumerate(view.spans):
        name = own.get(span.dimension or "")
        if name is None:
            spans.append(Span())
        elif lengths[name] == lengths[span.dimension or ""]:
            spans.append(Span(name, span.places))
        else:
            place = span.places + (lengths[name] - lengths[span.dimension or ""]) / 2
            if axis != LEVEL:  # levels must stay apart, so they alone are extrapolated
                place = np.clip(place, 0, lengths[name] - 1)
            low = np.clip(np.floor(place), 0, lengths[name] - 2).astype(np.int64)
            spans.append(Span(name, np.arange(low.min(), low.max() + 2)))
            between[axis - 1] = (low - low.min(), place - low)
    taken = {span.dimension for span in spans}
    fixed = {name: header.selected(name)[0] for name in term.dimensions if name not in taken}
    stored = View(term.name, term.dimensions, tuple(spans), fixed)
    total = np.zeros((1, *stored.shape[TIME:]))
    for member in range(stored.shape[MEMBER]):
        one = stored.narrowed({MEMBER: slice(member, member + 1)})
        for key, values in decoded_pieces(one, [term]):
            total[key] += values
    mean = total[0] / stored.shape[MEMBER]
    for axis, (low, weight) in between.items():
        weight = weight.reshape(-1, *[1] * (mean.ndim - 1 - axis))
        mean = (1 - weight) * mean.take(low, axis) + weight * mean.take(low + 1, axis)
    return mean
