"""A twin experiment: the truth is a run of the model, and the observations are samples of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpcda._kernels import rows, verification
from hpcda.analysis.window import Window, propagate
from hpcda.arrays import Floats, Ints, aligned_zeros
from hpcda.config.document import Config
from hpcda.config.method import choose_method
from hpcda.config.model import FLUX_KEYS, choose_estimates, choose_model, note_unused
from hpcda.config.plugins import users
from hpcda.coupling.user_code import pointwise
from hpcda.errors import RunError, suggest
from hpcda.experiment.estimation import build_method, estimated
from hpcda.experiment.protocol import Experiment
from hpcda.experiment.twin_settings import TwinEnsembleSettings, TwinSettings
from hpcda.grids.noise import noise
from hpcda.grids.slab import Layout, Slab
from hpcda.io.results import states
from hpcda.io.results.folder import Results
from hpcda.observations.block import independent_network
from hpcda.observations.quality import OutlierSettings
from hpcda.observations.sampler import ObservationOperator, Sampler
from hpcda.observations.sets import NetworkSet
from hpcda.parallel import memory
from hpcda.parallel.decomposition import Decomposition
from hpcda.parallel.random import Random
from hpcda.parallel.world import World
from hpcda.schema import SettingError, match

_OPERATORS: dict[str, Callable[[Floats], Floats] | None] = {
    "identity": None,
    "absolute": np.abs,
    "square": np.square,
}


class Twin(Experiment):
    """The first row of the model's columns is observed, on a regular network."""

    #: The global columns to observe, in place of the regular network.
    stations: Ints | None = None
    #: Sets what drives the truth, such as its fluxes, before the step of the given number.
    force: Callable[[Slab, int], None] | None = None

    def __init__(
        self, world: World, config: Config, settings_class: type[TwinSettings] = TwinSettings
    ) -> None:
        super().__init__(world, config)
        self.estimates = choose_estimates(config)
        self.model = choose_model(config, self.estimates)
        self.inputs += self.model.inputs
        if self.model.on_files:
            problem = "names a model that runs on files, which a twin experiment lacks."
            raise SettingError("model.name", f"{problem} Replace [twin] by [cycling].")
        if not config.has("flux"):
            note_unused(config, self.model, FLUX_KEYS, "without [flux]")
        self.choice = choose_method(config, with_model=True)
        self.inputs += self.choice.inputs
        self.settings = config.section("twin", settings_class)
        self.members = config.section("ensemble", TwinEnsembleSettings).size
        self.threshold = config.section("quality", OutlierSettings).outlier_threshold
        self.discard = self.settings.discard
        self._operator = self._choose_operator(config)
        self.steps = self.settings.steps
        self.model.require(-self.settings.spin_up, self.steps)
        self.choice.require_size(self.members)
        self.tiling = self.choice.subdomains.tile(self.model.grid.shape)
        values = self.tiling.shape[0] * self.tiling.shape[1] * self.model.rows
        self._require_room(values)
        self._errors = Random(self.seed, "observation errors")
        self._truth_noise = Random(self.seed, "truth noise")

    def check(self) -> dict[str, Any]:
        self._plan()
        self.check_on_members([self._trial_member()])
        observations = int(self.world.reduce(len(self._network), "sum")) * self.cycles
        values = self.layout.decomposition.box.size * self.model.rows
        return {
            "method": self.choice.name,
            "grid": " x ".join(str(n) for n in self.tiling.shape if n > 1) + " cells",
            "members": self.members,
            "subdomains": self.tiling.count,
            "cycles": self.cycles,
            "observations": {"read": observations},
            **memory.estimate(self.world, values, 2 * self.members),
        }

    def start(self, resuming: bool = False) -> None:
        self._plan()
        shape = (*self.layout.decomposition.box.shape, self.model.rows)
        self.slabs = [Slab(self.layout, aligned_zeros((*shape, self.members)))]
        state = self.model.initial_state(self.layout, Random(self.seed, "truth"))
        truth = Slab(self.layout, np.array(state, np.float64).reshape(*shape, 1))
        if not resuming:
            self.spin_up(truth)
            self.slabs[0].values[...] = self.first_ensemble(truth)
        self.fields["truth", 0] = truth.values

    def spin_up(self, truth: Slab) -> None:
        """Advance the truth from its initial state to step 0."""
        if self.force:
            self.force(truth, 0)
        self.model.advance([truth], -self.settings.spin_up, self.settings.spin_up)
        if self.world.reduce(int(not (abs(truth.values) < verification.BLOWN_UP).all()), "max"):
            raise RunError("the truth blew up in the spin-up. Try a shorter model.dt.")

    def first_ensemble(self, truth: Slab) -> Floats:
        """The truth plus an error, with members centred on it."""
        error, scale = self.settings.initial_error, self.settings.initial_correlation
        depth = self.model.rows
        guess = noise(self.layout, Random(self.seed, "first guess"), 0, depth, scale)
        members = noise(self.layout, Random(self.seed, "members"), 0, depth * self.members, scale)
        members = members.reshape(-1, self.members)
        members += (guess.ravel() - rows.moments(members)[0])[:, None]
        members *= error
        members += truth.entries
        return members.reshape(self.slabs[0].values.shape)

    def window(self, cycle: int) -> Window:
        window = self.unobserved(cycle)
        truth = Slab(self.layout, self.fields["truth", 0])
        visit = self._truth_visit(truth, window.first)
        value = propagate(self.model, [truth], window, visit)[:, 0]
        self.fields["truth", 0] = truth.values
        for operator in self._operators:  # keyed by step, so the window's length changes nothing
            draws = self._errors.normal(window.first + operator.step, self._observed, 1)
            value[operator.index] += self.settings.observation_error * draws[:, 0]
        window.observations.value = value
        return window

    def unobserved(self, cycle: int) -> Window:
        """A cycle's window with its network, before the truth has given the values."""
        checks = self.threshold, self.choice.assumed_error()
        observations = NetworkSet(self._network, np.empty(0), self._operators, *checks)
        return Window(cycle, self._steps, observations)

    def _truth_visit(self, truth: Slab, first: int) -> Callable[[int], None] | None:
        """What happens to the truth after each step of the window that starts at ``first``."""

        def visit(step: int) -> None:
            if self.settings.truth_noise and step:
                draws = noise(self.layout, self._truth_noise, first + step, self.model.rows)
                truth.values += self.settings.truth_noise * draws.reshape(truth.values.shape)
            if self.force:
                self.force(truth, first + min(step, self._steps - 1))

        visit(0)
        return visit if self.settings.truth_noise or self.force else None

    def truth(self) -> list[Floats]:
        return [self.fields["truth", 0].ravel()]

    def write(self, results: Results) -> dict[str, Any]:
        states.write_final(results.path("final.nc"), self.slabs[0], self.fields["truth", 0])
        return estimated(self.method)

    def observed_columns(self) -> Ints:
        """The global columns of this rank's box that are observed."""
        if self.stations is not None:
            return self.stations[self.layout.decomposition.holds(self.stations)]
        columns, stride = self.layout.decomposition.columns, self.settings.observe_stride
        y, x = np.divmod(columns, self.tiling.shape[1])
        return columns[(y % stride == 0) & (x % stride == 0)]

    def _require_room(self, values: int) -> None:
        """A forecast needs the members and a copy of them. Collective."""
        need, room = memory.needed(values, 2 * self.members), memory.capacity(self.world)
        if need > room:
            raise SettingError(
                "ensemble.size",
                f"is {self.members:,}, and members of {values:,} values need {need / 2**30:,.1f} "
                f"GiB of memory, but the ranks have {room / 2**30:,.1f} GiB. Lower it, make the "
                "model smaller (model.size or model.shape), or run on more nodes.",
            )

    def _trial_member(self) -> Slab:
        """The initial state, roughened so that each point tells on its neighbours."""
        state = self.model.initial_state(self.layout, Random(self.seed, "truth"))
        draws = noise(self.layout, Random(self.seed, "members"), 0, self.model.rows)
        values = state * (1 + 0.01 * draws) + 0.01 * self.settings.initial_error * np.abs(draws)
        shape = (*self.layout.decomposition.box.shape, self.model.rows, 1)
        return Slab(self.layout, values.reshape(shape))

    def _choose_operator(self, config: Config) -> Callable[[Floats], Floats] | None:
        given, key = self.settings.observation_operator, "twin.observation_operator"
        if name := match(given, _OPERATORS):
            return _OPERATORS[name]
        if ":" not in given:
            advice = suggest(given, [*_OPERATORS, "module:function"])
            raise SettingError(key, f"cannot be {given!r}. {advice}")
        plugin = users(given, config.folder, key)
        config.pin(key, plugin.spec)
        self.inputs += plugin.files
        return partial(_finite, f"the operator {given}", plugin.target)

    def _plan(self) -> None:
        self.layout = Layout(self.model.grid, Decomposition(self.world, self.tiling))
        self.layout.decomposition.warn_if_idle()
        self.model.bind([self.layout])
        self.method = build_method(
            self.choice, self.members, [self.layout], self.model, self.estimates
        )
        every = self.settings.observe_every
        self._steps = self.method.window or every
        self.cycles = self.settings.steps // self._steps
        if self._steps % every:
            problem = f"must divide the method's window of {self._steps} steps."
            raise SettingError("twin.observe_every", problem)
        if not self.cycles:
            raise SettingError("twin.steps", f"is less than one window of {self._steps} steps.")
        if self.discard >= self.cycles * self._steps:
            problem = f"leaves nothing to score. Make it less than {self.cycles * self._steps}."
            raise SettingError("twin.discard", problem)
        self._lay_network(range(every, self._steps + 1, every))

    def _lay_network(self, steps: range) -> None:
        decomposition, self._observed = self.layout.decomposition, self.observed_columns()
        order, self._network = independent_network(
            self.layout,
            np.tile(self._observed, len(steps)),
            self.settings.observation_error,
            np.repeat(steps, len(self._observed)),
        )
        entries = self._observed[:, None] * self.model.rows
        sampler = Sampler(decomposition, self.model.rows, entries, np.ones(entries.shape))
        places = np.argsort(order).reshape(len(steps), len(self._observed))
        self._operators = [
            ObservationOperator([sampler], index, step=step, transform=self._operator)
            for step, index in zip(steps, places, strict=True)
        ]


def _finite(what: str, function: Callable[[Floats], Floats], samples: Floats) -> Floats:
    """A user's operator. Where it fails on sound values, the model must not get the blame."""
    sound = np.isfinite(samples)
    result = pointwise(what, function, samples.copy())
    if (wrong := sound & ~np.isfinite(result)).any():
        raise RunError(f"{what} is not finite at {samples[wrong][0]:g}. Define it for every value.")
    return result
