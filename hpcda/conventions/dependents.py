"""Let the variables from which a model restarts follow those that were analysed."""

from collections.abc import Collection, Iterable

import numpy as np

from hpcda.arrays import Floats, Ints
from hpcda.conventions.protocol import Contents, Recipe, WrittenFile
from hpcda.grids.directions import east_and_north


def follow(
    file: Contents,
    written: WrittenFile,
    analysed: Collection[str],
    formulas: Iterable[tuple[str, str]],
) -> None:
    """For each (name, formula), add to that variable the analysis's change in the formula.

    They are taken in order, so a later one sees an earlier one's result. A variable is passed over
    if it was analysed itself, or if another has already followed it. Where the analysis changed
    nothing, the variable keeps its bits.
    """
    changed, settled = set(analysed), set(analysed)
    for name, formula in formulas:
        recipe = Recipe("", formula, "")
        known = {name, *recipe.inputs} <= set(file.variables)
        if known and name not in settled and not changed.isdisjoint(recipe.inputs):
            new, old = (recipe(*map(read, recipe.inputs)) for read in (written.read, written.prior))
            written.write(name, written.prior(name) + (new - old))
            changed.add(name)
            settled.update([name, *recipe.inputs])


def increment(written: WrittenFile, name: str) -> Floats:
    """What the analysis has added to a variable."""
    return np.nan_to_num(written.read(name) - written.prior(name))


def on_edges(
    east: Floats, north: Floats, centres: tuple[Floats, Floats], cells: Ints, directions: Floats
) -> Floats:
    """The components (..., edges) of a wind (..., cells) along the edges' ``directions``.

    Each edge takes the mean of its two ``cells`` (edges, 2), whose ``centres`` are latitudes and
    longitudes in degrees. ``directions`` (edges, 3) are unit vectors.
    """
    frames, total = east_and_north(*centres), np.zeros(())
    for side in cells.T:
        shares = (frames[:, side] * directions).sum(axis=-1) / 2
        total = total + shares[0] * east[..., side] + shares[1] * north[..., side]
    return total
