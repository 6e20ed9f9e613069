"""The table of analysis methods, and the settings that the chosen one reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcda import schema
from hpcda.analysis.background import BackgroundSettings
from hpcda.analysis.classical.cressman import Cressman
from hpcda.analysis.classical.enoi import Enoi
from hpcda.analysis.classical.kalman import ExtendedKalman, Kalman
from hpcda.analysis.classical.nudging import BackAndForth, Nudging
from hpcda.analysis.classical.objective import InfluenceSettings
from hpcda.analysis.classical.polynomial import Polynomial
from hpcda.analysis.denkf import Denkf
from hpcda.analysis.double import DoubleEnkf
from hpcda.analysis.exact import Exact
from hpcda.analysis.filters import Enkf, Letkf, Pi
from hpcda.analysis.inflation.settings import InflationSettings
from hpcda.analysis.localization import LocalizationSettings, TileSettings, has_automatic_radius
from hpcda.analysis.mixture import Mixture
from hpcda.analysis.protocol import Configured, Method, Setup
from hpcda.analysis.serial import Serial
from hpcda.analysis.smoother import LagSmoother, SmootherSettings
from hpcda.config import room
from hpcda.config.document import Config
from hpcda.config.user_method import UserMethod
from hpcda.errors import log
from hpcda.grids.slab import Layout
from hpcda.models.protocol import Model
from hpcda.schema import SettingError, fold
from hpcda.variational.envar import FourDEnVar
from hpcda.variational.fourdvar import FourDVar, WeakFourDVar
from hpcda.variational.hybrid import Hybrid3DVar, Hybrid4DVar
from hpcda.variational.settings import SensitivitySettings
from hpcda.variational.static import OptimalInterpolation, ThreeDVar

METHODS: dict[str, type[Method]] = {
    "pi": Pi,
    "mixture": Mixture,
    "letkf": Letkf,
    "enkf": Enkf,
    "denkf": Denkf,
    "serial": Serial,
    "double-enkf": DoubleEnkf,
    "enoi": Enoi,
    "kf": Kalman,
    "ekf": ExtendedKalman,
    "polynomial": Polynomial,
    "cressman": Cressman,
    "nudging": Nudging,
    "bfn": BackAndForth,
    "oi": OptimalInterpolation,
    "3dvar": ThreeDVar,
    "4dvar": FourDVar,
    "4dvar-weak": WeakFourDVar,
    "hybrid-3dvar": Hybrid3DVar,
    "hybrid-4dvar": Hybrid4DVar,
    "4denvar": FourDEnVar,
    "exact": Exact,
}
FILTERS = "Choose an ensemble filter: pi, enkf, letkf or mixture."


@dataclass(frozen=True)
class Choice(Configured):
    """A method and its settings, before there is a grid to build it on."""

    name: str
    cls: type[Method]
    seed: int
    sections: Mapping[str, object]
    #: Puts a smoother around the method, once that is built.
    smoother: Callable[[Method], Method] | None = None
    #: The earlier analyses that the smoother keeps.
    lag: int = 0
    #: The source files of a user's own method.
    inputs: Sequence[Path] = ()

    @property
    def subdomains(self) -> TileSettings:
        return self.settings(TileSettings)

    @property
    def inflation(self) -> InflationSettings:
        """The defaults, for a method that has no inflation."""
        return self.optional(InflationSettings) or InflationSettings()

    @property
    def reach(self) -> float:
        """The distance past which an observation has no influence."""
        limit = self.optional(LocalizationSettings) or self.optional(InfluenceSettings)
        return limit.reach if limit else math.inf

    @property
    def is_single(self) -> bool:
        """Whether it estimates one state, and so needs no spread."""
        return self.cls.fewest_members == 1

    @property
    def linearises(self) -> bool:
        """Whether the run calls the model's tangent or adjoint."""
        sensitivity = self.optional(SensitivitySettings)
        return self.cls.linearises or bool(sensitivity and sensitivity.lead)

    def assumed_error(self, variable: str = "") -> float:
        """The prior's error that stands in for a spread, in a method of one state; else 0."""
        background = self.optional(BackgroundSettings)
        if not self.is_single or background is None or (error := background.error) is None:
            return 0.0
        return float(error.get(variable, 0.0) if isinstance(error, dict) else error)

    def require_size(self, members: int) -> None:
        """Refuse an ``ensemble.size`` that is too small."""
        if members < (fewest := self.cls.fewest_members):
            raise SettingError("ensemble.size", f"must be at least {fewest} for this method.")

    def build(self, members: int, layouts: Sequence[Layout], model: Model | None = None) -> Method:
        """Collective."""
        decomposition = layouts[0].decomposition
        decomposition.world.meter.box = tuple(decomposition.box)
        self._require_room(members, layouts, model)
        method = self.cls(Setup(self.seed, members, layouts, self.sections, model))
        return self.smoother(method) if self.smoother else method

    def _require_room(self, members: int, layouts: Sequence[Layout], model: Model | None) -> None:
        """Refuse the settings that multiply the state, or the matrices, beyond the memory."""
        rows = 1 if model is None or model.on_files else model.rows
        if self.cls is Enoi and (samples := getattr(self.sections["analysis"], "samples", None)):
            room.require_matrices("analysis.samples", samples, layouts)
            room.require_states("analysis.samples", samples, samples, rows, layouts)
        elif self.name in METHODS and self.cls is not Serial and not self.is_single:
            is_twin = model is not None and not model.on_files
            room.require_matrices(
                "ensemble.size" if is_twin else "ensemble.files", members, layouts
            )
        if self.lag:
            room.require_states("smoother.lag", self.lag, self.lag * members, rows, layouts)


def choose_method(config: Config, with_model: bool = False) -> Choice:
    """Take ``[analysis]`` and the other sections of its method."""
    name = str(config.raw("analysis").get("method", ""))
    # No built-in name has a dot, so "module.Class" gets the message about the missing colon.
    choice = _users(config, name) if {":", "."} & set(name) else _built_in(config, with_model)
    if has_automatic_radius(choice) and not choice.cls.is_filter:
        problem = f'cannot be "auto" with method {choice.name!r}. Give a number.'
        raise SettingError("localization.radius", f"{problem} Only the ensemble filters choose it.")
    if with_model and config.has("smoother"):
        return _with_smoother(config, choice)
    return choice


def _users(config: Config, name: str) -> Choice:
    """A user's transform takes the place of the ``[analysis]`` settings of a local filter."""
    user = UserMethod(config, name)
    _drop_leftovers(config, name, _keys("enkf") | {("analysis", key) for key in user.keys})
    cls, transform = user.build()
    sections: dict[str, object] = {
        s: config.section(s, kind) for s, kind in cls.sections.items() if s != "analysis"
    }
    sections |= {"analysis": transform, "filter": user.ours}
    return Choice(name, cls, config.seed, sections, inputs=user.inputs)


def _built_in(config: Config, with_model: bool) -> Choice:
    name = config.choice("analysis", "method", METHODS)
    cls = METHODS[name]
    if cls.needs_model and not with_model:
        raise SettingError(
            "analysis.method",
            f"is {name!r}, which runs a model. Use `hpcda run`, or another method.",
        )
    if with_model and config.has("flux") and not (cls.fits_fluxes or cls.is_filter):
        problem = f"is {name!r}, which cannot estimate fluxes. {FILTERS}"
        raise SettingError("analysis.method", problem)
    if cls is Exact:
        _size_for_exact(config)
    wanted = sections_of(name)
    _drop_leftovers(config, name, _keys(name))
    _refuse_other_methods_keys(config, name)
    sections: dict[str, Any] = {
        section: config.section(section, kind, {"method": name} if section == "analysis" else None)
        for section, kind in wanted.items()
    }
    if getattr(sections["analysis"], "ensemble_weight", 0) == 1:
        config.note_idle("[background]", "while analysis.ensemble_weight is 1")
    return Choice(name, cls, config.seed, sections)


def _size_for_exact(config: Config) -> None:
    """The exact inversion starts from one state, the prior's mean."""
    if not config.has("flux"):
        problem = "is 'exact', which estimates only fluxes. Add [flux], or choose kf."
        raise SettingError("analysis.method", problem)
    if config.raw("ensemble").get("size", 1) != 1:
        config.note_idle("ensemble.size", "with method 'exact'")
    config.replace("ensemble", config.raw("ensemble") | {"size": 1})


def _with_smoother(config: Config, choice: Choice) -> Choice:
    if config.has("flux"):
        raise SettingError("[smoother]", "has no effect with [flux]. Use flux.lag instead.")
    if not choice.cls.is_filter:
        raise SettingError("[smoother]", f"cannot go with method {choice.name!r}. {FILTERS}")
    lag = config.section("smoother", SmootherSettings).lag
    return replace(choice, smoother=partial(LagSmoother, lag=lag), lag=lag)


def sections_of(name: str) -> dict[str, type]:
    """The sections that a method reads. Every method reads ``[subdomains]``."""
    return {"subdomains": TileSettings, **METHODS[name].sections}


def _keys(name: str) -> set[tuple[str, str]]:
    return {(s, key) for s, kind in sections_of(name).items() for key in schema.keys(kind)}


def _around_users() -> set[tuple[str, str]]:
    """The keys outside ``[analysis]`` that go with a user's transform, as with any local filter."""
    return {(section, key) for section, key in _keys("enkf") if section != "analysis"}


def _drop_leftovers(config: Config, name: str, accepted: set[tuple[str, str]]) -> None:
    """If ``--set`` changes the method, drop the keys that only the old one reads, and warn."""
    analysis = config.original.get("analysis")
    written = schema.fold_keys(analysis, "analysis") if isinstance(analysis, Mapping) else {}
    given = str(written.get("method", ""))
    before = given if ":" in given else schema.match(given, METHODS)
    if before is None or before == name or (":" in before and ":" in name):
        return
    theirs = {("analysis", key) for key in written if key != "method"} | _around_users()
    changed = {fold(key) for key in config.changes}
    dropped = []
    for section, key in sorted((theirs if ":" in before else _keys(before)) - accepted):
        if f"{section}.{key}" not in changed and key in config.raw(section):
            del config.raw(section)[key]
            dropped.append(f"{section}.{key}")
        if not config.raw(section):
            config.discard(section)
    if dropped:
        log.warning("%s ignores these settings of %s: %s.", name, before, ", ".join(dropped))


def _refuse_other_methods_keys(config: Config, name: str) -> None:
    accepted = _keys(name) | {("analysis", "method")}
    for section in sections_of(name):
        for key in config.raw(section):
            if (section, key) in accepted:
                continue
            if owners := [other for other in METHODS if (section, key) in _keys(other)]:
                raise SettingError(
                    f"{section}.{key}",
                    f"has no effect with method {name!r}. Remove it, or choose "
                    f"{' or '.join(owners[:4])}.",
                )
