from hpcda.arrays import Floats, Ints

def sweep(
    values: Floats,
    ghosts: Floats,
    index: Ints,
    mass: Floats,
    shift: Floats,
    inflow: Floats,
    axis: int,
) -> Floats:
    """Mole fractions (columns, members) after the air has moved along y (0) or x (1).

    Each cell gets the mass-weighted mean of a limited piecewise-linear profile between the
    departure points of its faces, which lie ``shift`` (lines, cells + 1) cells upstream.
    ``index`` and ``mass`` are (lines, pad + cells + pad), with a pad of one more than the largest
    shift. A negative index stands for ``inflow`` (lines, 2), before and after the line.
    """
