from hpcda.arrays import Floats, Ints

def interpolate(
    nodes: Floats, runs: Ints, cell: Ints, outer: Floats, middle: Floats, inner: Floats
) -> Floats:
    """Σ outer[i, a] · middle[i, b] · inner[i, c] · nodes[runs[cell[i], (a, b)] + c]: (i, width)."""

def spread(
    values: Floats,
    runs: Ints,
    cell: Ints,
    outer: Floats,
    middle: Floats,
    inner: Floats,
    nodes: Floats,
) -> None:
    """Add the transpose of :func:`interpolate` to ``nodes``, point after point."""

def add_rows(values: Floats, source: Ints, target: Ints, out: Floats) -> None:
    """``out[target[k]] += values[source[k]]`` for each k in turn."""

def multiply(matrix: Floats, values: Floats) -> Floats:
    """``matrix @ values`` for a stack (n, k, width). Unlike in BLAS, n changes no bit."""
