"""The table of forecast models, and the choice of one of them or of a user's own."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hpcda import schema
from hpcda.analysis.parameters import ParameterSettings
from hpcda.config.document import Config
from hpcda.config.plugins import builtin, constructor, users
from hpcda.coupling.command import anchored
from hpcda.errors import suggest
from hpcda.models.protocol import Model
from hpcda.schema import SettingError

MODELS = {
    "lorenz63": "hpcda.models.lorenz63:Lorenz63",
    "lorenz96": "hpcda.models.lorenz96:Lorenz96",
    "advection": "hpcda.models.advection:Advection",
    "transport": "hpcda.models.transport:Transport",
    "external": "hpcda.coupling.external:External",
    "footprints": "hpcda.models.footprints:Footprints",
    "external-transport": "hpcda.coupling.transport:ExternalTransport",
    "user-transport": "hpcda.coupling.user_transport:UserTransport",
}
#: The keys of a transport model that only turn fluxes into mole fractions.
FLUX_KEYS = ("layer_pressure", "molar_mass")


def choose_estimates(config: Config) -> dict[str, ParameterSettings]:
    """The parameters that ``[model.estimate]`` names, for :func:`choose_model`."""
    table = config.raw("model").get("estimate", {})
    return schema.convert(dict[str, ParameterSettings], table, "model.estimate")


def choose_model(config: Config, estimates: Mapping[str, ParameterSettings] | None = None) -> Model:
    """Take ``[model]`` and build the model that it names."""
    taken: dict[str, Any] = {"estimate": schema.unparse(estimates)} if estimates else {}
    given = str(config.raw("model").get("name", ""))
    if ":" in given:
        plugin = users(given, config.folder, "model.name")
        chosen = {"name": plugin.spec, **taken}
        model = _users_model(plugin.target, constructor(config, "model", plugin.target, chosen))
        model.inputs += plugin.files
    else:
        name = config.choice("model", "name", MODELS)
        cls = builtin(MODELS[name])
        if name == "user-transport" and not (config.has("flux") and config.has("observations")):
            problem = "is 'user-transport', which needs [flux] and [[observations]]."
            raise SettingError("model.name", f"{problem} Add them.")
        if name in ("external", "user-transport"):
            table = config.raw("model")
            for key in {"command", "launcher"} & set(table):
                table[key] = anchored(table[key], config.folder)
        model = cls(config.section("model", cls.Settings, {"name": name, **taken}))
    for name in estimates or {}:
        if name not in model.estimable:
            problem = f"cannot be estimated in this model. {suggest(name, model.estimable)}"
            raise SettingError(f"model.estimate.{name}", problem)
    return model


def _users_model(cls: Any, build: Callable[[], Any]) -> Model:
    """Wrap a user's class as a model. One that needs the whole state is built later.

    Building it may take minutes, which should wait until all the settings have been checked.
    """
    from hpcda.coupling.forecast_call import needs_whole_state
    from hpcda.coupling.user import UserModel
    from hpcda.coupling.whole_state import WholeStateModel

    if needs_whole_state(cls) and not hasattr(cls, "step"):
        return WholeStateModel(cls.__name__, build)
    own = build()
    if needs_whole_state(own):
        return WholeStateModel(type(own).__name__, lambda: own)
    return UserModel(own)


def note_unused(config: Config, model: Model, keys: Iterable[str], reason: str) -> None:
    """Warn of those ``keys`` that a built-in model has, and that differ from their defaults."""
    fields = dataclasses.fields(model.Settings) if hasattr(model, "Settings") else ()
    for field in fields:
        if field.name in keys and getattr(model.settings, field.name) != field.default:
            config.note_idle(f"model.{field.name}", reason)
