"""The exact answer of a linear inversion, in the place of the ensemble smoother.

The transport runs once from the prior's mean, and once more for an impulse in each unknown. That
gives H, and :class:`hpcda.analysis.exact.Exact` the posterior. The rest of the inversion is handed
members whose mean and covariance are exactly the posterior's.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.analysis.exact import Exact
from hpcda.analysis.protocol import Method, Outcome, Wrapper
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats
from hpcda.errors import log
from hpcda.flux.prior import Walk
from hpcda.flux.problem import Problem
from hpcda.flux.unknowns import Unknowns
from hpcda.grids.slab import Slab
from hpcda.io.results.posterior import write_posterior
from hpcda.models.transport import Transport
from hpcda.observations.block import Observed
from hpcda.parallel import memory
from hpcda.parallel.random import Random
from hpcda.schema import SettingError

MOST_UNKNOWNS = 5000
#: About so many square matrices fill a rank, with as many observations in a window as unknowns.
_MATRICES = 18
#: The rows of each matrix product. One shape gives the same bits however the rows are shared out.
_ROWS = 96
#: A response that misses its linear prediction by so many observation errors earns a warning.
_BENT = 0.3


class ExactSmoother(Wrapper):
    """Estimates an inversion's unknowns by their exact posterior. Every method is collective.

    Its own runs lie in ``fields`` as members: the prior's mean, a draw from the prior that tests
    whether the transport is linear, and the impulses so far.
    """

    refits = True
    inner: Exact

    def __init__(self, inner: Method, problem: Problem) -> None:
        super().__init__(inner)
        self._model, self.window = problem.model, problem.settings.window
        self._walk = Walk(problem.priors, self.setup.layouts[0], self.setup.seed, 1)
        self._has_warned = False
        # Its limited slopes bend the response to a large impulse. Others may round a small one.
        self._impulse = 1e-3 if isinstance(self._model.transport, Transport) else 1.0

    def plan(self, unknowns: Unknowns, windows: int) -> int:
        """Take the unknowns of the whole run. Returns the number of members that they need."""
        self.unknowns, self._windows, world = unknowns, windows, self.setup.world
        count = unknowns.count(windows)
        need, room = 8 * _MATRICES * count**2 * world.size, memory.capacity(world)
        if count > MOST_UNKNOWNS or need > room:
            limit = f"it takes at most {MOST_UNKNOWNS:,}"
            if count <= MOST_UNKNOWNS:
                limit = f"each rank would need {need / world.size / 2**30:.1f} GiB of memory"
            raise SettingError(
                "analysis.method",
                f"is 'exact', but there are {count:,} unknowns, and {limit}. Choose a coarser "
                "model.resolution or fewer windows, or an ensemble filter such as letkf.",
            )
        self._members = count + 1
        return self._members

    def start(self, slabs: Sequence[Slab]) -> None:
        """Begin with ``slabs`` that hold the prior's mean as their only member."""
        self.fields |= {("runs", n): slab.values.repeat(2, axis=3) for n, slab in enumerate(slabs)}
        self.fields["mean", 0] = self._model.unknowns(slabs[0].values).copy()

    def forecast(self, slabs: Sequence[Slab], window: Window) -> Floats:
        cycle, model = window.cycle, self._model
        self._root = self.unknowns.root(cycle)
        self._draw = self._root @ _normal(self.setup.seed, "linearity", len(self._root))
        self._runs = runs = self._open(slabs, cycle)
        predicted = propagate(model, runs, window)
        self._bend = predicted[:, 1] - _times(self._slopes(predicted), self._draw[:, None])[:, 0]
        self._first_guess, self._jacobian = predicted[:, 0], self._slopes(predicted)
        return self._present(slabs, runs)

    def assimilate(self, slabs: Sequence[Slab], observed: Observed, window: Window) -> Outcome:
        screened = window.observations.screened
        with self.setup.world.meter.phase["analysis"]:
            pair = screened(np.column_stack([self._first_guess, self._bend]))
            self._warn_if_bent((pair[:, 1] - pair[:, 0]) / observed.network.error, window.cycle)
            self.inner.add(observed, pair[:, 0], screened(self._jacobian))
            fitted = self._present(slabs, self._runs)
        self._model.close_window(self._runs, window.cycle)
        self.fields |= {("runs", n): run.values for n, run in enumerate(self._runs)}
        return Outcome(fitted=fitted)

    def prior(self, window: int) -> Floats:
        """The prior's members of the present window's unknowns (ny, nx, rows, members)."""
        return self._of_window(window, self._as_members(np.zeros(len(self._root)), self._root))

    def posterior(self, window: int) -> Floats:
        """The posterior's members of any window's unknowns, given the observations so far."""
        return self._of_window(window, self._weights)

    def write(self, path: Path) -> dict[str, Any]:
        """Write the covariance and the averaging kernel. Returns further keys for the summary."""
        world, labels, blocks = self.setup.world, self.unknowns.labels(), self.unknowns.blocks

        def write() -> Floats:
            root = self.unknowns.root(self._windows - 1)
            increment, spread = self.inner.solve(root)
            covariance = spread @ spread.T
            kernel = covariance @ self.inner.information
            write_posterior(
                path, labels, increment, np.linalg.norm(root, axis=1), covariance, kernel
            )
            return kernel.diagonal().copy()

        diagonal, kinds = world.on_root(write), dict.fromkeys(block.kind for block in blocks)
        by_kind = {kind: float(diagonal[labels["kind"] == kind].sum()) for kind in kinds}
        return {
            "unknowns": len(diagonal),
            "degrees_of_freedom": float(diagonal.sum()),
            **{f"degrees_of_freedom_{kind}": value for kind, value in by_kind.items()},
        }

    def _open(self, slabs: Sequence[Slab], cycle: int) -> list[Slab]:
        """The runs at the start of a window, with further ones for its unknowns."""
        count, runs, mean = len(self._root), [], self.fields["mean", 0]
        for number, slab in enumerate(slabs):
            old = self.fields["runs", number]
            new = old[..., :1].repeat(2 + count - old.shape[3], axis=3)
            runs.append(Slab(slab.layout, np.concatenate([old, new], axis=3)))
        if cycle:
            self._walk.step(cycle, mean, mean.copy())
        self.fields[f"mean {cycle}", 0] = mean.copy()
        self._model.unknowns(runs[0].values)[...] = mean
        for block in [*self.unknowns.of(cycle), *([] if cycle else self.unknowns.of(-1))]:
            places = np.arange(count)[block.places]
            amounts = np.zeros((len(places), 2 + count))
            amounts[:, 1], amounts[:, 2 + places] = (
                self._draw[places],
                np.diag(self._sizes()[places]),
            )
            self.unknowns.add_to(block, runs, amounts)
        return runs

    def _sizes(self) -> Floats:
        """The impulses."""
        blocks = self.unknowns.blocks
        sizes = [block.places.stop - block.places.start for block in blocks]
        return np.repeat([block.error for block in blocks], sizes) * self._impulse

    def _slopes(self, runs: Floats) -> Floats:
        """The response (n, unknowns) to a unit of each unknown, from values (n, runs)."""
        return (runs[:, 2:] - runs[:, :1]) / self._sizes()[: runs.shape[1] - 2]

    def _present(self, slabs: Sequence[Slab], runs: Sequence[Slab]) -> Floats:
        """Fill the slabs with members of the posterior so far, and return their predictions."""
        self._weights = weights = self._as_members(*self.inner.solve(self._root))
        for slab, run in zip(slabs, runs, strict=True):
            members = run.entries[:, :1] + _times(self._slopes(run.entries), weights)
            slab.values = members.reshape(*run.values.shape[:3], self._members)
        return self._first_guess[:, None] + _times(self._jacobian, weights)

    def _as_members(self, mean: Floats, root: Floats) -> Floats:
        """Members (unknowns, members) with that mean and the covariance root rootᵀ.

        They are sums of cosines with random signs, which are orthogonal and look like a sample.
        """
        from scipy.fft import idct

        signs = np.sign(_normal(self.setup.seed, "signs", root.shape[1]))
        terms = np.pad(root * signs, ((0, 0), (1, self._members - 1 - len(signs))))
        return np.asarray(mean[:, None] + np.sqrt(self._members - 1) * idct(terms, norm="ortho"))

    def _of_window(self, window: int, weights: Floats) -> Floats:
        mean, carried = self.fields[f"mean {window}", 0], self._model.carried
        slab = Slab(self.setup.layouts[0], mean.repeat(self._members, axis=3))
        for block in self.unknowns.of(window):
            rows = slice(block.rows.start - carried, block.rows.stop - carried)
            self.unknowns.add_to(block._replace(rows=rows), [slab], weights[block.places])
        return slab.values

    def _warn_if_bent(self, misses: Floats, cycle: int) -> None:
        miss = np.sqrt(self.setup.world.mean(np.square(misses)))
        if miss > _BENT and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"the transport is not linear: in window {cycle + 1}, its response to a draw from "
                f"the prior is {miss:.2g} observation errors from the sum of its responses to the "
                "parts. The answer is exact only for its linearization about the prior."
            )


def _normal(seed: int, purpose: str, count: int) -> Floats:
    return Random(seed, purpose).normal(0, np.arange(count), 1)[:, 0]


def _times(rows: Floats, matrix: Floats) -> Floats:
    padded = np.pad(rows, ((0, -len(rows) % _ROWS), (0, 0)))
    blocks = padded.reshape(-1, _ROWS, rows.shape[1]) @ np.ascontiguousarray(matrix)
    return blocks.reshape(-1, matrix.shape[1])[: len(rows)]
