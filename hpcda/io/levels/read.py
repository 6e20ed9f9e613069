"""Compute a vertical coordinate over this rank's box, from the members' mean of its terms."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.grids.slab import Slab, member_mean
from hpcda.io.levels.coordinate import Vertical
from hpcda.io.levels.formulas import FORMULAS, between
from hpcda.io.levels.means import stored_mean
from hpcda.io.levels.search import counterparts
from hpcda.io.stores.ensemble import Field
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import LEVEL, TIME, Span, View, X, Y
from hpcda.io.stores.read import boxed
from hpcda.observations.sampler import Sampler
from hpcda.parallel.decomposition import Decomposition


class _Plan(NamedTuple):
    """The part of a term that is needed at a field's points."""

    stored: View
    #: By axis along which it is staggered: the lower neighbour, and the upper one's weight.
    staggered: dict[int, tuple[Ints, Floats]]

    def at_points(self, mean: Floats) -> Floats:
        """Interpolate the stored part (time, level, y, x)."""
        for axis, (low, weight) in self.staggered.items():
            weight = weight.reshape(-1, *[1] * (mean.ndim - 1 - axis))
            mean = (1 - weight) * mean.take(low, axis) + weight * mean.take(low + 1, axis)
        return mean


class LevelReader:
    """Computes coordinates, and keeps the terms that it has read from files. Collective.

    A term among ``live`` is taken from that field's slab, and not from the files.
    """

    def __init__(self) -> None:
        self.live: Mapping[str, tuple[Field, Slab]] = {}
        self._means: dict[Any, Floats] = {}

    def forget(self) -> None:
        """Free the terms that were read."""
        self._means.clear()

    def compute(self, field: Field, vertical: Vertical, owners: Decomposition) -> Floats | None:
        """One of a field's coordinates: (levels,) or (ny, nx, times, levels), in its order.

        A coordinate without levels has one. Interfaces are None unless the levels in use adjoin.
        """
        assert field.vertical is not None
        files, view = field.vertical.host or (field.files, field.view)
        view, places = boxed(view, owners.box), field.view.spans[LEVEL].places
        if vertical.on_interfaces:
            if (np.diff(places) != 1).any():
                return None
            places = np.append(places, places[-1] + 1)
        if not vertical.by_column:
            values = np.atleast_1d(sum(vertical.constants.values()))
            return values if len(values) == 1 else values[places]
        with owners.world.together(), field.opener(files[0]) as store:
            header = _header(field, store)
            depth = store.dimensions[view.spans[LEVEL].dimension or ""]
            names = dict.fromkeys(vertical.variables()) if all(view.shape) else {}
            plans = {name: _plan(header, header.variable(name), view) for name in names}
            fixed = set(getattr(store, "added", ()))  # a grid file serves all members
            live = [
                name for name in dict.fromkeys(vertical.variables()) if self._holds(header, name)
            ]
        means = {name: _live_mean(*self.live[name], plans.get(name)) for name in live}
        for name in dict.fromkeys(vertical.variables()):
            if name not in means:
                if (
                    key := (files, name, view.dimensions, field.view.dimensions)
                ) not in self._means:
                    plan, own = plans.get(name), files[:1] if name in fixed else files
                    mean = stored_mean(owners.world, field, own, plan.stored if plan else None)
                    self._means[key] = plan.at_points(mean) if plan else mean
                means[name] = self._means[key]
        values = np.zeros((1, 1, 1, 1))
        if all(view.shape):
            with np.errstate(all="ignore"):
                values = _evaluate(vertical, means, depth)
        values = values[:, places] if values.shape[1] > 1 else values
        count = 1 if "ground" in vertical.terms and not vertical.parts else len(places)
        shape = (field.view.shape[TIME], count, *view.shape[Y:])
        return np.ascontiguousarray(np.broadcast_to(values, shape).transpose(2, 3, 0, 1))

    def _holds(self, header: Header, name: str) -> bool:
        """Whether a slab holds every level of a term."""
        if name not in self.live:
            return False
        span = self.live[name][0].view.spans[LEVEL]
        return span.dimension is None or len(span.places) == header.store.dimensions[span.dimension]


def _header(field: Field, store: Any) -> Header:
    return Header(store, field.opener.settings, field.opener.grid)


def _evaluate(vertical: Vertical, means: Mapping[str, Floats], depth: int) -> Floats:
    """A coordinate (time, level, y, x) at all ``depth`` levels. An axis may have length one."""
    inputs: dict[str, Any] = defaultdict(float)
    for key, (name, factor) in vertical.terms.items():
        inputs[key] = means[name] * factor
    for key, (part, factor) in vertical.parts.items():
        inputs[key] = _evaluate(part, means, depth) * factor
    for key, values in vertical.constants.items():
        if np.ndim(values):
            values = np.reshape(values, (1, -1, 1, 1))
            if values.shape[1] > depth and not vertical.on_interfaces:
                values = between(values)
        inputs[key] = values
    total = FORMULAS[vertical.formula](inputs) if vertical.formula else sum(inputs.values(), 0.0)
    return np.asarray(total)


def _plan(header: Header, term: Any, view: View) -> _Plan:
    """Where to read a term for the points of ``view``, at all of the file's levels."""
    pairs = counterparts(header, term, header.variables[view.name]) or {}
    own = {theirs: name for name, theirs in pairs.items()}
    lengths = header.store.dimensions
    spans, staggered = [], {}
    for axis, span in enumerate(view.spans):
        name = own.get(span.dimension or "")
        if name is None or span.dimension is None:
            spans.append(Span())
            continue
        length, shift = lengths[name], (lengths[name] - lengths[span.dimension]) / 2
        places = np.arange(lengths[span.dimension]) if axis == LEVEL else span.places
        if shift:
            face, row = np.divmod(places, span.height) if span.faces else (0, places)
            # Levels must stay apart, so they alone are extrapolated.
            place = row + shift if axis == LEVEL else np.clip(row + shift, 0, length - 1)
            low = np.clip(np.floor(place), 0, length - 2).astype(np.int64)
            weight, low = place - low, low + face * length
            places = np.unique([low, low + 1])
            staggered[axis - 1] = (np.searchsorted(places, low), weight)
        spans.append(Span(name, places, span.faces, length if span.faces else 0))
    taken = {name for span in spans for name in (span.dimension, span.faces)}
    fixed = {name: header.selected(name)[0] for name in term.dimensions if name not in taken}
    return _Plan(View(term.name, term.dimensions, tuple(spans), fixed), staggered)


def _live_mean(term: Field, slab: Slab, plan: _Plan | None) -> Floats:
    """A term's mean over the members in a slab. ``plan`` is None on a rank without columns."""
    mean = member_mean(slab.values[:, :, term.rows])[..., 0]
    level, y, x = (
        _nearest(term.view.spans[axis].places, plan.stored.spans[axis].places if plan else [])
        for axis in (LEVEL, Y, X)
    )
    columns = (y[:, None] * term.view.shape[X] + x).reshape(-1, 1)
    found = Sampler(slab.layout.decomposition, 1, columns, np.ones(columns.shape))(mean)
    values = found[:, level].T.reshape(1, len(level), len(y), len(x))
    return plan.at_points(values) if plan else values


def _nearest(places: Ints, wanted: Any) -> Ints:
    """Where each of a file's ``wanted`` indices stands among ``places``, or a neighbour does."""
    order = np.argsort(places)
    return order[np.minimum(np.searchsorted(places[order], wanted), len(places) - 1)]
