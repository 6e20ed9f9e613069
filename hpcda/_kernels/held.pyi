from hpcda.arrays import Array, Floats, Ints

def widen(held: Array, values: Floats, moments: Floats) -> None:
    """Fill ``values`` (columns, rows, members) from ``held`` (members, rows, columns).

    ``moments`` (2, rows, columns) receives the mean and the spread.
    """

def narrow(held: Array, values: Floats, moments: Floats) -> None:
    """The reverse of :func:`widen`. The moments are those of the values before rounding."""

def accumulate(
    values: Array, columns: Ints, rows: Ints, weights: Floats, targets: Ints, sums: Floats
) -> None:
    """``sums[targets[k]] += weights[k] * values[columns[k], rows[k]]``, for each k in turn."""
