from hpcda.arrays import Floats, Ints

def sweep(
    values: Floats,
    ghosts: Floats,
    table: Ints,
    taps: Floats,
    axis: int,
    start: int,
    stop: int,
    out: Floats,
    isa: int,
) -> None:
    """out[i] = Σₖ taps[k] · row table[i + k] along ``axis``, for ``start <= i < stop``.

    ``table`` is a halo's index, longer than the box by ``len(taps) - 1`` along that axis.
    """
