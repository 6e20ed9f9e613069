from hpcda.arrays import Array, Floats, Ints

def move(held: Array, values: Floats, moments: Floats, widens: bool, isa: int) -> None:
    """Fill ``values`` (columns, rows, members) from ``held`` (members, rows, columns), or back.

    ``moments`` (2, rows, columns) receives the mean and the spread of ``values``.
    """

def accumulate(
    values: Array, columns: Ints, rows: Ints, weights: Floats, targets: Ints, sums: Floats
) -> None:
    """``sums[targets[k]] += weights[k] * values[columns[k], rows[k]]``, for each k in turn."""
