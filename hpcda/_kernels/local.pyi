from typing import Protocol

from hpcda.arrays import Floats, Ints

class Sites(Protocol):
    """The sites of a slab; see ``hpcda.analysis.local.sites.Sites``."""

    @property
    def tiles(self) -> Ints: ...

#: The Krylov solver takes sites whose trace of YᵀY is below this, so its rules must reach it.
LARGEST_EIGENVALUE: float

#: The solvers that ``Analyser.solver`` counts through. The direct solver's matrix has the order of
#: the "members" or of the "observations".
SOLVERS: tuple[str, ...]

class Rules:
    """The direct solver's quadrature rules, each as (attempt, largest eigenvalue, nodes, table).

    A table's rows are the shifts, the weights of f(x) and those of (f(x) − 1) / x.
    """

    def __init__(self, rules: list[tuple[int, float, int, Floats]]) -> None: ...

class Index:
    """A search tree over observations that are in the global order.

    ``radius`` and ``vertical_radius`` (p,) say where each observation's tapers end, with NaN for
    the default. ``updates`` (p,) is a bit mask over the classes of rows that it may change.
    """

    def __init__(
        self,
        position: Floats,
        level: Floats,
        subdomain: Ints,
        radius: Floats,
        vertical_radius: Floats,
        updates: Ints,
        *,
        periods: tuple[float, float],
        sphere: float,
    ) -> None: ...

def observation_rows(
    predicted: Floats, value: Floats, error: Floats, noise: Floats | None, factor: float
) -> Floats:
    """d, ``factor`` · Y and Y + S over σ√(N − 1), laid out as in local/api.h.

    ``noise`` is S in units of σ.
    """

def split_rows(rows: Floats, members: int) -> tuple[Floats, Floats, Floats]:
    """Y (p, members), d (p,) and S (p, members) of :func:`observation_rows`."""

def mixture_weights(
    rows: Floats,
    bounds: Ints,
    members: int,
    gamma: float,
    blend: float | Floats,
    isa: int,
    gammas: Floats | None = None,
) -> Floats:
    """Blended weights (blocks, members); block b is ``rows[bounds[b]:bounds[b + 1]]``.

    ``gamma`` is the γ that the rows were scaled by. ``gammas`` (blocks,) gives each block another,
    and ``blend`` is one number or one for each block.
    """

def resample(weights: Floats, draws: Floats) -> Ints:
    """Each slot's parent by systematic resampling; a survivor keeps its own slot."""

class Mixing:
    """Column c mixes by blocks ``sources[c]`` of the weights and parents, in ``shares[c]``.

    ``gamma`` is the γ that the observations' rows were scaled by. ``gammas`` (blocks,) gives each
    block another, which the columns take in the same shares. A column's own block comes first.
    """

    def __init__(
        self,
        gamma: float,
        weights: Floats,
        parents: Ints,
        sources: Ints,
        shares: Floats,
        gammas: Floats | None = None,
    ) -> None: ...

class Reach:
    """Finds the observations that reach each site, and their tapers.

    ``across`` and ``upward`` are the tapers' shape and default radius, and ``chord`` is the
    straight line that the horizontal radius spans. If ``most`` is above 0, a site keeps only that
    many observations: those of the largest taper times predicted variance over error variance.
    """

    def __init__(
        self,
        across: tuple[int, float],
        upward: tuple[int, float],
        chord: float,
        disjoint: bool,
        most: int,
        isa: int,
    ) -> None: ...
    def sums(self, sites: Sites, index: Index, terms: Floats) -> Floats:
        """Σ taper · ``terms`` (p, k) at each site, with no cap: (columns, sites of one, k)."""

    def of_tile(
        self, sites: Sites, tile: int, index: Index, rows: Floats
    ) -> list[tuple[Ints, Floats]]:
        """For each site of a tile's columns, the observations (q,) and their tapers (q, 16)."""

class Analyser:
    """One method's settings and work space.

    With ``exact_gain``, π and the mixture move the mean and the centres by the Kalman gain.
    ``rule`` and ``check`` are the Krylov solver's quadrature rules. ``overlap`` is about how many
    times its own observations a site finds in its tile, which that solver's cost grows with.
    """

    #: Operations in the vectorised matrix products of the last update.
    flops: float
    #: An index into SOLVERS. Any but 0 makes each site try that solver first, if it can take it.
    solver: int
    #: How many sites of the last update each solver finished.
    solvers_taken: dict[str, int]

    def __init__(
        self,
        method: int,
        members: int,
        mixes: bool,
        exact_gain: bool,
        rule: Floats,
        check: Floats,
        rules: Rules,
        reach: Reach,
        overlap: float,
        isa: int,
    ) -> None: ...
    def promise_share(self, share: float) -> None:
        """Say that Y + S will always be ``share`` times Y, which spares ``enkf`` two products."""

    def update(
        self,
        values: Floats,
        sites: Sites,
        index: Index,
        rows: Floats,
        inflation: float,
        inflate_everywhere: bool,
        mixing: Mixing | None,
    ) -> tuple[int, int, int]:
        """Analyse ``values`` (columns, rows, members) in place.

        Returns the counts of fallbacks, of sites reached and of site-observation pairs.
        """

def update_from_nodes(
    analyser: Analyser,
    values: Floats,
    block: tuple[Sites, Ints, Ints, Floats],
    index: Index,
    rows: Floats,
    inflation: float,
    inflate_everywhere: bool,
) -> tuple[int, int, int]:
    """As ``Analyser.update``, for the columns of one ``hpcda.analysis.local.stride.Block``.

    Only the columns that are nodes are counted. The mixture cannot take it.
    """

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
        """Turn each row, in place, into what it is once all earlier ones are assimilated.

        An observation acts with its own radii, on those that share a bit of ``updates`` with it.
        """

    def update(
        self,
        values: Floats,
        position: Floats,
        levels: Floats,
        rows: Floats,
        inflation: float,
        inflate_everywhere: bool,
        classes: Ints | None = None,
    ) -> None:
        """Analyse ``values`` (columns, rows, members) at ``levels`` (columns, rows) in place.

        ``classes`` (rows,) is the layout's ``row_classes``.
        """
