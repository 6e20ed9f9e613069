from hpcda.arrays import Floats, Ints

#: The Krylov solver takes sites whose trace of YᵀY is below this, so its rules must reach it.
LARGEST_EIGENVALUE: float

class SingularErrors(ArithmeticError):
    """A block's error correlation has no Cholesky factor."""

class Index:
    """A search tree over observations that are in the global order."""

    def __init__(
        self,
        position: Floats,
        level: Floats,
        subdomain: Ints,
        group: Ints,
        scale: Floats,
        periods: tuple[float, float],
        sphere: float,
    ) -> None: ...
    def colour(self, noise: Floats) -> None:
        """Give white ``noise`` (p, members) the correlation of the errors, in place."""

def observation_rows(
    predicted: Floats, value: Floats, error: Floats, noise: Floats | None, factor: float
) -> Floats:
    """d, ``factor`` · Y and Y + S over σ√(N − 1), laid out as in local/api.h.

    ``noise`` is S in units of σ.
    """

def mixture_weights(
    index: Index, rows: Floats, bounds: Ints, members: int, gamma: float, blend: float, isa: int
) -> Floats:
    """Blended weights (blocks, members); block b is ``rows[bounds[b]:bounds[b + 1]]``."""

def resample(weights: Floats, draws: Floats) -> Ints:
    """Each slot's parent by systematic resampling; a survivor keeps its own slot."""

class Mixing:
    """Column c mixes by blocks ``sources[c]`` of the weights and parents, in ``shares[c]``."""

    def __init__(
        self, gamma: float, weights: Floats, parents: Ints, sources: Ints, shares: Floats
    ) -> None: ...

class Analyser:
    """One method's settings and work space. ``across`` and ``upward`` are (shape, cut-off)."""

    #: Operations in the vectorised matrix products of the last update.
    flops: float

    def __init__(
        self,
        method: int,
        members: int,
        mixes: bool,
        rule: Floats,
        check: Floats,
        across: tuple[int, float],
        upward: tuple[int, float],
        chord: float,
        disjoint: bool,
        most_rows: int,
        isa: int,
    ) -> None: ...
    def update(
        self,
        values: Floats,
        tiles: Ints,
        position: Floats,
        subdomain: Ints,
        order: Ints,
        bounds: Ints,
        levels: Floats,
        index: Index,
        rows: Floats,
        inflation: float,
        inflate_everywhere: bool,
        mixing: Mixing | None,
    ) -> tuple[int, int, int]:
        """Analyse ``values`` (columns, rows, members) in place.

        ``tiles`` (n, 16) lists neighbouring columns, with -1 for a hole but not at the front.
        Rows ``order[bounds[g]:bounds[g + 1]]`` share the level ``levels[column or 0, g]``.
        Returns the counts of fallbacks, of sites reached and of site-observation pairs.
        """

def tapered_sums(
    analyser: Analyser,
    tiles: Ints,
    position: Floats,
    subdomain: Ints,
    levels: Floats,
    index: Index,
    terms: Floats,
) -> Floats:
    """Σ taper · ``terms`` (p, k) at each site of ``tiles``: (columns, levels.shape[1], k)."""

#: A fit drops to a lower degree where it would be more uncertain than this many means.
LARGEST_LEVERAGE: float

def fit_innovations(
    index: Index,
    position: Floats,
    depth: int,
    radius: float,
    chord: float,
    degree: int,
    rows: Ints,
    shares: Floats,
    innovation: Floats,
    error: Floats,
) -> Floats:
    """The fit at each value, and the sum of its Cressman weights: (2, columns, depth).

    Observation j samples ``rows[j]`` of a column in ``shares[j]``; a NaN innovation is skipped.
    """

class Serial:
    """The serial filter over the observations of ``index``, on :func:`observation_rows`."""

    def __init__(
        self,
        index: Index,
        members: int,
        across: tuple[int, float],
        upward: tuple[int, float],
        chord: float,
        isa: int,
    ) -> None: ...
    def condition(self, rows: Floats) -> None:
        """Turn each row, in place, into what it is once all earlier ones are assimilated."""

    def update(
        self,
        values: Floats,
        position: Floats,
        levels: Floats,
        rows: Floats,
        inflation: float,
        inflate_everywhere: bool,
    ) -> None:
        """Analyse ``values`` (columns, rows, members) at ``levels`` (columns, rows) in place."""
