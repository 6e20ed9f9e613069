"""Apply ``grid.mask``, a variable that is 0 on land, to the fields that it covers."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from hpcda.arrays import Bools
from hpcda.io.coding import Coding
from hpcda.io.stores.header import Header
from hpcda.io.stores.hyperslabs import LEVEL, MEMBER, Span, View, X, Y, meet, outer
from hpcda.io.stores.store import Store


@dataclass(frozen=True, eq=False)
class Mask:
    """How a mask covers one field."""

    name: str
    #: For each axis of the field's view along which the mask varies, the mask's dimension.
    along: dict[int, str]
    #: The index along each other dimension of the mask.
    fixed: dict[str, int]
    #: For a field without levels, the mask's vertical dimension. Any wet level then counts.
    levels: str | None = None

    def wet(self, store: Store, view: View) -> Bools:
        """Where the mask is not 0 in a part of the field, as an array that broadcasts against it.

        A staggered point is wet if the points of the mask on both sides of it are.
        """
        variable, choices = store.variables[self.name], []
        for axis, span in enumerate(view.spans):
            name = self.along.get(axis)
            if axis == LEVEL and self.levels:
                choices.append([Span(self.levels, np.arange(store.dimensions[self.levels]))])
            elif name is None:
                choices.append([Span()])
            else:
                choices.append(_either_side(span, name, store))
        wet = np.ones((), bool)
        for spans in product(*choices):
            wet = wet & _nonzero(View(self.name, variable.dimensions, spans, self.fixed), variable)
        return np.asarray(wet.any(axis=LEVEL, keepdims=True)) if self.levels else wet


def find_mask(header: Header, view: View, required: bool) -> Mask | None:
    """The mask of the field of ``view``, if it fits. That of the settings may be ``required``."""
    given, lengths = header.grid.mask, header.store.dimensions
    name = given.get(view.name) if isinstance(given, dict) else given
    if name is None:
        name, required = header.store.convention.masks().get(view.name), False
    if name is None:
        return None
    variable = header.variable(name)
    axes = {span.dimension: axis for axis, span in enumerate(view.spans) if span.dimension}
    along = {axes[d]: d for d in variable.dimensions if d in axes and axes[d] != MEMBER}
    fixed, levels, misfit = {}, None, False
    for own in variable.dimensions:
        if own in along.values() or own == view.spans[Y].faces:
            continue
        staggered = [
            axis
            for other, axis in axes.items()
            if axis >= LEVEL
            and axis not in along
            and abs(lengths[own] - lengths[other]) <= 1
            and header.direction(own) == header.direction(other)
            and (axis > LEVEL or header.direction(own))
        ]
        if own in view.fixed or own in axes or len(header.selected(own)) == 1:
            fixed[own] = header.selected(own)[0]
        elif staggered and view.spans[Y].dimension:
            along[staggered[0]] = own
        elif view.spans[LEVEL].dimension is None and levels is None:
            levels = own
        else:
            misfit = True
    if misfit or any(view.shape[axis] > 1 and axis not in along for axis in (Y, X)):
        if not required:
            return None
        raise header.error(
            f"grid.mask names {name}({', '.join(variable.dimensions)}), which does not fit "
            f"{view.name}({', '.join(view.dimensions)}). Give each variable its own, as in "
            f'mask = {{ {view.name} = "..." }}.'
        )
    return Mask(name, along, fixed, levels)


def _either_side(span: Span, name: str, store: Store) -> list[Span]:
    """The places of a mask's dimension at those of ``span``, or on each side if it is staggered."""
    own, length = store.dimensions[span.dimension or ""], store.dimensions[name]
    face, index = np.divmod(span.places, own)
    shifts = [0] if length == own else [0, length - own]
    return [
        span._replace(
            dimension=name,
            places=face * length + np.clip(index + shift, 0, length - 1),
            height=length if span.faces else 0,
        )
        for shift in shifts
    ]


def _nonzero(view: View, variable: Any) -> Bools:
    coding, result = Coding.of(variable), np.zeros(view.shape, bool)
    for piece in view.pieces():
        ranges = (slice(0, 1), *piece)
        places, inner = meet(view.spans, ranges)
        values = coding.decode(view.load(variable, ranges)[outer(inner)])
        # Packing into integers may have moved a zero by half a step.
        result[outer(places)] = np.abs(values) > 0.501 * abs(coding.scale) * coding.packed
    return result
