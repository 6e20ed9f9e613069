"""The table of analysis methods, and the settings that the chosen one reads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpcda import schema
from hpcda.analysis.filters import EnsembleMethod
from hpcda.analysis.localization import TileSettings
from hpcda.analysis.protocol import Method, Setup
from hpcda.config.document import Config
from hpcda.config.plugins import builtin
from hpcda.errors import log
from hpcda.grids.slab import Layout
from hpcda.models.protocol import Model
from hpcda.schema import SettingError, fold

METHODS = {
    "pi": "hpcda.analysis.filters:Pi",
    "mixture": "hpcda.analysis.mixture:Mixture",
    "letkf": "hpcda.analysis.filters:Letkf",
    "enkf": "hpcda.analysis.filters:Enkf",
    "denkf": "hpcda.analysis.denkf:Denkf",
    "serial": "hpcda.analysis.serial:Serial",
    "double-enkf": "hpcda.analysis.double:DoubleEnkf",
    "enoi": "hpcda.analysis.classical.enoi:Enoi",
    "kf": "hpcda.analysis.classical.kalman:Kalman",
    "ekf": "hpcda.analysis.classical.kalman:ExtendedKalman",
    "polynomial": "hpcda.analysis.classical.polynomial:Polynomial",
    "cressman": "hpcda.analysis.classical.cressman:Cressman",
    "nudging": "hpcda.analysis.classical.nudging:Nudging",
    "bfn": "hpcda.analysis.classical.nudging:BackAndForth",
    "oi": "hpcda.variational.static:OptimalInterpolation",
    "3dvar": "hpcda.variational.static:ThreeDVar",
    "4dvar": "hpcda.variational.fourdvar:FourDVar",
    "4dvar-weak": "hpcda.variational.fourdvar:WeakFourDVar",
    "hybrid-3dvar": "hpcda.variational.hybrid:Hybrid3DVar",
    "hybrid-4dvar": "hpcda.variational.hybrid:Hybrid4DVar",
    "4denvar": "hpcda.variational.envar:FourDEnVar",
}
FILTERS = "Choose an ensemble filter: pi, enkf, letkf or mixture."


@dataclass(frozen=True)
class Choice:
    """A method and its settings, before there is a grid to build it on."""

    name: str
    cls: type[Method]
    seed: int
    sections: Mapping[str, Any]

    @property
    def subdomains(self) -> TileSettings:
        return self.sections["subdomains"]

    @property
    def reach(self) -> float:
        """The distance past which an observation has no influence."""
        return self.sections["localization"].reach if "localization" in self.sections else math.inf

    @property
    def is_filter(self) -> bool:
        """Whether it updates an ensemble at one time, as smoothers and parameters need."""
        return _is_filter(self.cls)

    @property
    def is_single(self) -> bool:
        """Whether it estimates one state, and so needs no spread."""
        return self.cls.fewest_members == 1

    @property
    def linearises(self) -> bool:
        """Whether the run calls the model's tangent or adjoint."""
        return self.cls.linearises or bool(getattr(self.sections.get("sensitivity"), "lead", 0))

    def assumed_error(self, variable: str = "") -> float:
        """The prior's error that stands in for a spread, in a method of one state; else 0."""
        error = getattr(self.sections.get("background"), "error", None)
        if not self.is_single or error is None:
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
        return self.cls(Setup(self.seed, members, layouts, self.sections, model))


def choose_method(config: Config, with_model: bool = False) -> Choice:
    """Take ``[analysis]`` and the other sections of its method."""
    name = config.choice("analysis", "method", METHODS)
    cls = builtin(METHODS[name])
    if cls.needs_model and not with_model:
        raise SettingError(
            "analysis.method",
            f"is {name!r}, which runs a model. Use `hpcda run`, or another method.",
        )
    if with_model and config.has("flux") and not (cls.fits_fluxes or _is_filter(cls)):
        problem = f"is {name!r}, which cannot estimate fluxes. {FILTERS}"
        raise SettingError("analysis.method", problem)
    wanted = sections_of(name)
    _drop_leftovers(config, name)
    _refuse_other_methods_keys(config, name)
    sections: dict[str, Any] = {
        section: config.section(section, kind, {"method": name} if section == "analysis" else None)
        for section, kind in wanted.items()
    }
    if getattr(sections["analysis"], "ensemble_weight", 0) == 1:
        config.note_idle("[background]", "while analysis.ensemble_weight is 1")
    choice = Choice(name, cls, config.seed, sections)
    if with_model and config.has("smoother"):
        return builtin("hpcda.config.smoother:with_smoother")(config, choice)
    return choice


def sections_of(name: str) -> dict[str, type]:
    """The sections that a method reads. All are decomposed, so all read ``[subdomains]``."""
    return {"subdomains": TileSettings, **builtin(METHODS[name]).sections}


def _is_filter(cls: type[Method]) -> bool:
    return issubclass(cls, EnsembleMethod) and not cls.needs_model


def _keys(name: str) -> set[tuple[str, str]]:
    return {(s, key) for s, kind in sections_of(name).items() for key in schema.keys(kind)}


def _drop_leftovers(config: Config, name: str) -> None:
    """After ``--set analysis.method``, the file's keys for its own method only earn a warning."""
    analysis = config.original.get("analysis")
    written = schema.fold_keys(analysis, "analysis") if isinstance(analysis, Mapping) else {}
    before = schema.match(written.get("method"), METHODS)
    if before is None or before == name:
        return
    changed = {fold(key) for key in config.changes}
    dropped = []
    for section, key in sorted(_keys(before) - _keys(name)):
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
