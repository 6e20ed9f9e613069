"""The table of forecast models, and the settings of a user's own."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcda import schema
from hpcda.analysis.parameters import ParameterSettings
from hpcda.config.document import Config
from hpcda.config.plugins import builtin, users
from hpcda.coupling.command import anchored
from hpcda.coupling.user_code import describe_failure
from hpcda.errors import InputError, suggest
from hpcda.models.protocol import Model
from hpcda.schema import SettingError, fold, setting

MODELS = {
    "lorenz63": "hpcda.models.lorenz63:Lorenz63",
    "lorenz96": "hpcda.models.lorenz96:Lorenz96",
    "advection": "hpcda.models.advection:Advection",
    "transport": "hpcda.models.transport:Transport",
    "external": "hpcda.coupling.external:External",
    "footprints": "hpcda.models.footprints:Footprints",
    "external-transport": "hpcda.coupling.transport:ExternalTransport",
}
#: The keys of a transport model that only turn fluxes into mole fractions.
FLUX_KEYS = ("layer_pressure", "molar_mass")
_TYPES = {kind.__name__: kind for kind in (bool, int, float, str, Path)}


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
        model = _users_model(config, plugin.target, {"name": plugin.spec, **taken})
        model.inputs += plugin.files
    else:
        name = config.choice("model", "name", MODELS)
        cls = builtin(MODELS[name])
        if name == "external":
            table = config.raw("model")
            for key in {"command", "launcher"} & set(table):
                table[key] = anchored(table[key], config.folder)
        model = cls(config.section("model", cls.Settings, {"name": name, **taken}))
    for name in estimates or {}:
        if name not in model.estimable:
            problem = f"cannot be estimated in this model. {suggest(name, model.estimable)}"
            raise SettingError(f"model.estimate.{name}", problem)
    return model


def _users_model(config: Config, cls: Any, chosen: dict[str, Any]) -> Model:
    """The further keys of ``[model]`` are the arguments of the class's constructor."""
    from hpcda.coupling.user import UserModel

    parameters = inspect.signature(cls).parameters.values()
    named = {
        fold(p.name): p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    fields = {key: _field(cls, parameter) for key, parameter in named.items()}
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        extra = [k for k in config.raw("model") if k not in (*fields, *chosen) and k.isidentifier()]
        fields |= {key: (Any, setting("", None)) for key in extra}
    kind = dataclasses.make_dataclass(
        "Settings", [(key, *field) for key, field in fields.items()], frozen=True, kw_only=True
    )
    values = vars(config.section("model", kind, chosen))
    arguments = {named[k].name if k in named else k: v for k, v in values.items() if v is not None}
    try:
        own = cls(**arguments)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{config.path}: {cls.__name__} cannot be built from [model] "
            f"({describe_failure(error)}). Correct the settings, or the class."
        ) from None
    return UserModel(own)


def _field(cls: Any, parameter: inspect.Parameter) -> tuple[Any, Any]:
    """A setting's type and default. A default that TOML cannot hold is left to the class."""
    hint = _TYPES.get(getattr(parameter.annotation, "__name__", str(parameter.annotation)), Any)
    doc, default = f"{cls.__name__} requires it.", parameter.default
    if default is parameter.empty:
        return hint, setting(doc)
    if hint is Any and type(default) in (bool, float):
        hint = type(default)
    return hint, setting(doc, default if type(default) in (bool, int, float, str) else None)


def note_unused(config: Config, model: Model, keys: Iterable[str], reason: str) -> None:
    """Warn of those ``keys`` that a built-in model has, and that differ from their defaults."""
    fields = dataclasses.fields(model.Settings) if hasattr(model, "Settings") else ()
    for field in fields:
        if field.name in keys and getattr(model.settings, field.name) != field.default:
            config.note_idle(f"model.{field.name}", reason)
