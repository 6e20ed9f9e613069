from hpcda.arrays import Floats, Ints

def pack(values: Floats, index: Ints) -> Floats:
    """``values[index]``."""

def unpack(values: Floats, ghosts: Floats, index: Ints, fill: float) -> Floats:
    """Rows ``index`` of ``values`` followed by ``ghosts``; ``fill`` where it is negative."""

def combine(values: Floats, ghosts: Floats, index: Ints, weights: Floats) -> Floats:
    """Σₖ weights[i, k] · row index[i, k]. A row with no weight is not read, so it may be NaN."""

def moments(values: Floats) -> Floats:
    """The mean and the variance (over N − 1; zero for one member) of each row: (2, rows)."""
