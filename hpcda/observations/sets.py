"""The observations of one analysis, from before quality control to their statistics."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcda._kernels.rows import moments
from hpcda.arrays import Array, Bools, Floats, Ints
from hpcda.grids.slab import Layout, Slab
from hpcda.observations import quality
from hpcda.observations.bias import Biases
from hpcda.observations.block import Network, Observed, arrange
from hpcda.observations.correlation import correlated_errors
from hpcda.observations.placement import subdomains
from hpcda.observations.sampler import ObservationOperator, places_of, predict
from hpcda.observations.table import Catalogue, Kind, Status, Table


class ObservationSet:
    """This rank's p observations of one analysis. Every array runs along them."""

    value: Floats
    error: Floats
    status: Ints
    #: Each observation's place in ``kinds``.
    kind: Ints
    kinds: Sequence[Kind]
    operators: Sequence[ObservationOperator]
    #: What the members predict, as observations.nc names it: ``prior_mean`` and ``prior_spread``
    #: after :meth:`screen`; ``analysis_mean`` and ``analysis_spread`` after the analysis.
    fit: dict[str, Floats]
    #: The observations at which the analysis is only estimated, since it is of a later time.
    earlier: Ints = np.zeros(0, np.int64)
    #: The setting ``quality.outlier_threshold``.
    outlier_threshold: float | None

    def __len__(self) -> int:
        return len(self.error)

    def predict(self, slabs: Sequence[Slab]) -> Floats:
        """The members' predictions (p, members), with NaN where there is none. Collective."""
        return predict(self.operators, slabs, len(self))

    def screen(self, predicted: Floats) -> Observed:
        """The observations that pass quality control against the forecast. Collective."""
        raise NotImplementedError

    def screened(self, predicted: Floats) -> Floats:
        """Other predictions (p, members), in the rows that :meth:`screen` has returned."""
        return predicted[self.status == Status.USED]

    def record(self, stage: str, predicted: Floats) -> tuple[Floats, Floats]:
        """Keep and return the mean and spread of the "prior" or "analysis" predictions."""
        mean, variance = moments(predicted)
        self.fit[f"{stage}_mean"], self.fit[f"{stage}_spread"] = mean, np.sqrt(variance)
        return mean, self.fit[f"{stage}_spread"]


class TableSet(ObservationSet):
    """A table whose rows have been located and sent to the owners of their subdomains."""

    #: Whether withheld rows face the outlier test. In a run they must not, since the forecast
    #: that would judge them is what they are to score.
    tests_withheld = True
    #: If offsets are estimated. The fit's means then include them, and ``fit["bias"]`` has them.
    biases: Biases | None = None
    #: The least spread (p,) that quality control allows the prior, if the method assumes one.
    least_spread: Floats | None = None

    def __init__(
        self,
        table: Table,
        catalogue: Catalogue,
        operators: Sequence[ObservationOperator],
        layout: Layout,
        settings: quality.QualitySettings,
    ) -> None:
        self.table, self.catalogue, self.operators = table, catalogue, operators
        self.value, self.error, self.status = table.value, table.error, table.status
        self.kind, self.kinds, self.fit = table.kind, catalogue.kinds, {}
        self._layout, self._settings = layout, settings
        self.outlier_threshold = settings.outlier_threshold
        #: The table's row for each observation that :meth:`screen` has passed, in their order.
        self.passed: Ints = np.zeros(0, np.int64)

    def complete(self, predicted: Floats) -> None:
        """Add the predictions that came with the table, and reject the rows on masked cells."""
        table = self.table
        if (supplied := table.has("predicted")).any():
            predicted[supplied] = table.extra["predicted"][supplied, : predicted.shape[1]]
        table.status[table.live() & ~np.isfinite(predicted).all(axis=1)] = Status.MASKED

    def screen(self, predicted: Floats) -> Observed:
        table, catalogue, settings = self.table, self.catalogue, self._settings
        decomposition, place = self._layout.decomposition, table.place
        self.complete(predicted)
        where = (subdomains(table, decomposition.tiling), place.column)
        if self.biases:
            self.fit["bias"], doubt = self.biases.open(table, where[0])
        mean, spread = self.record("prior", predicted)
        spread = spread if self.least_spread is None else np.fmax(spread, self.least_spread)
        spread = np.hypot(spread, doubt) if self.biases else spread
        spared = (table.status == Status.WITHHELD) & (not self.tests_withheld)
        quality.screen(decomposition.world, table, catalogue, settings, *where, mean, spread)
        table.status[spared] = Status.WITHHELD
        apart = self.biases.apart() if self.biases else None
        merged = quality.merge(table, catalogue, settings, *where, apart)

        # Everything that a row says breaks ties before its place in the file does.
        rows, kinds = merged.rows, catalogue.kinds
        source = np.array([kind.table for kind in kinds], np.int64)[table.kind[rows]]
        ties: list[Array] = [source, table.kind[rows], merged.value, merged.error]
        later = (table.y, table.x, table.level, table.time, mean, spread, predicted[:, 0])
        ties += [array[rows] for array in (*later, table.index)]
        order, key = arrange(where[0][rows], where[1][rows], *ties)
        self.passed = rows = rows[order]
        error, errors = correlated_errors(table, catalogue, self._layout, merged, order, where[0])
        network = Network(
            subdomain=where[0][rows],
            key=key,
            position=self._layout.grid.metric.embed(place.y[rows], place.x[rows]),
            level=place.level[rows],
            error=error,
            **_reach(kinds, table.kind[rows]),
        )
        self._merged, self._order, value = merged, order, merged.value[order]
        if self.biases:
            value = value - self.screened(self.fit["bias"])
            errors = self.biases.errors(table, network, rows, errors)
        places = places_of(rows, len(table))
        # No single operator predicts a superobservation.
        merges, kind = settings.superobservations is not None, table.kind[rows]
        operators = [] if merges else self.operators
        return Observed(
            network,
            value,
            self.screened(predicted),
            [operator.renumbered(places) for operator in operators],
            errors,
            observes=lambda name: np.array([each.variable == name for each in kinds], bool)[kind],
            resample=(lambda slabs: self.screened(self.predict(slabs))) if merges else None,
        )

    def screened(self, predicted: Floats) -> Floats:
        return self._merged.average(predicted)[self._order]

    def record(self, stage: str, predicted: Floats) -> tuple[Floats, Floats]:
        mean, spread = super().record(stage, predicted)
        if self.biases:
            if stage == "analysis":
                residuals = (self.value - self.fit["bias"])[:, None] - predicted
                # A method that fits a whole trajectory leaves the earlier times unknown.
                unknown = np.isnan(residuals).any(axis=1)
                residuals[unknown] = (self.value - self.fit["prior_mean"])[unknown, None]
                self.fit["bias"] = self.biases.learn(self.screened(residuals))
            mean += self.fit["bias"]
        return mean, spread


def _reach(kinds: Sequence[Kind], numbers: Ints) -> dict[str, Array]:
    """The arrays of a network that localize, for observations of the types ``numbers``."""
    by_kind: dict[str, Array] = {
        "radius": np.array([kind.radius or np.nan for kind in kinds], float),
        "vertical_radius": np.array([kind.vertical_radius or np.nan for kind in kinds], float),
        "updates": np.array([kind.updates for kind in kinds], np.int64),
        "row_class": np.array([kind.row_class for kind in kinds], np.int64),
    }
    return {name: values[numbers] for name, values in by_kind.items()}


class NetworkSet(ObservationSet):
    """Observations of one type that come with their network, as those of a twin experiment do.

    Only outliers are looked for. ``assumed_error`` is the least spread that the prior is allowed.
    """

    kinds = (Kind("twin", None, 0),)
    #: For targeted observations: marks those to keep, among the ones that are no outliers.
    choose: Callable[[Observed], Bools] | None = None

    def __init__(
        self,
        network: Network,
        value: Floats,
        operators: Sequence[ObservationOperator],
        outlier_threshold: float | None = None,
        assumed_error: float = 0.0,
    ) -> None:
        self.network, self.value, self.error = network, value, network.error
        self.operators, self.fit = operators, {}
        self.kind, self.status = np.zeros((2, len(network)), np.int64)
        self.outlier_threshold, self._assumed_error = outlier_threshold, assumed_error

    def screen(self, predicted: Floats) -> Observed:
        mean, spread = self.record("prior", predicted)
        observed = Observed(self.network, self.value, predicted, self.operators)
        if self.outlier_threshold is not None:
            spread = np.maximum(spread, self._assumed_error)
            far = quality.outliers(self.value, self.error, mean, spread, self.outlier_threshold)
            observed = self._keep(observed, ~far, Status.OUTLIER)
        if self.choose:
            observed = self._keep(observed, self.choose(observed), Status.THINNED)
        return observed

    def _keep(self, observed: Observed, kept: Bools, reason: Status) -> Observed:
        self.status[np.flatnonzero(self.status == Status.USED)[~kept]] = reason
        return observed.select(kept)
