"""Find a class from ``module:Name``: ours from the tables of names, or a user's own."""

import dataclasses
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hpcda.config.document import Config
from hpcda.coupling.user_code import describe_failure
from hpcda.errors import InputError, suggest
from hpcda.schema import SettingError, fold, setting

_TYPES = {kind.__name__: kind for kind in (bool, int, float, str, Path)}


def builtin(spec: str) -> Any:
    """Import one of hpcda's own ``module:Name``. A run thus loads only the parts that it uses."""
    module, _, name = spec.partition(":")
    return getattr(importlib.import_module(module), name)


class Plugin(NamedTuple):
    """A user's class or function."""

    target: Any
    #: A name that finds it from any folder, for the resolved settings.
    spec: str
    #: Its source file, unless it is installed.
    files: list[Path]


def users(spec: str, folder: Path, key: str) -> Plugin:
    """What the setting ``key`` names as ``module:name`` or ``path/file.py:name``.

    A module is looked for in ``folder``, then among those installed.
    """
    place, _, name = (part.strip() for part in spec.rpartition(":"))
    if not place or not name:
        raise SettingError(key, f'must be written "module:name", not {spec!r}.')
    path = (folder / (place if place.endswith(".py") else f"{place}.py")).resolve()
    if place.endswith(".py") and not path.is_file():
        raise SettingError(key, f"names {path}, which is not there. Paths start at {folder}.")
    try:
        module = _load(path) if path.is_file() else _import(place, folder)
    except (Exception, SystemExit) as error:  # the user's code runs, and can raise anything
        absent = isinstance(error, ModuleNotFoundError) and place.startswith(error.name or "")
        remedy = f"Put the module in {folder}, or install it." if absent else "Correct it."
        problem = f"names {spec!r}, which cannot be loaded ({describe_failure(error)}). {remedy}"
        raise SettingError(key, problem) from None
    if not callable(target := getattr(module, name, None)):
        known = [n for n, item in vars(module).items() if callable(item) and n[0] != "_"]
        problem = f"names {name!r}, which is no class or function in {place}."
        raise SettingError(key, f"{problem} {suggest(name, known)}")
    return Plugin(target, f"{path}:{name}", [path]) if path.is_file() else Plugin(target, spec, [])


def construct(config: Config, section: str, cls: Any, chosen: Mapping[str, Any]) -> Any:
    """Build a user's class, with the keys of ``[section]`` as its constructor's arguments.

    ``chosen`` holds the keys that are ours, such as the one that named the class.
    """
    return constructor(config, section, cls, chosen)()


def constructor(
    config: Config, section: str, cls: Any, chosen: Mapping[str, Any]
) -> Callable[[], Any]:
    """Take and check the settings of :func:`construct`, and leave the building for later."""
    parameters = inspect.signature(cls).parameters.values()
    named = {
        fold(p.name): p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    fields = {key: _field(cls, parameter) for key, parameter in named.items()}
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        extra = [k for k in config.raw(section) if k not in (*fields, *chosen) and k.isidentifier()]
        fields |= {key: (Any, setting("", None)) for key in extra}
    kind = dataclasses.make_dataclass(
        "Settings", [(key, *field) for key, field in fields.items()], frozen=True, kw_only=True
    )
    values = vars(config.section(section, kind, chosen))
    arguments = {named[k].name if k in named else k: v for k, v in values.items() if v is not None}

    def build() -> Any:
        try:
            return cls(**arguments)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{config.path}: {cls.__name__} cannot be built from [{section}] "
                f"({describe_failure(error)}). Correct the settings, or the class."
            ) from None

    return build


def _field(cls: Any, parameter: inspect.Parameter) -> tuple[Any, Any]:
    """A setting's type and default. A default that TOML cannot hold is left to the class."""
    hint = _TYPES.get(getattr(parameter.annotation, "__name__", str(parameter.annotation)), Any)
    doc, default = f"{cls.__name__} requires it.", parameter.default
    if default is parameter.empty:
        return hint, setting(doc)
    if hint is Any and type(default) in (bool, float):
        hint = type(default)
    return hint, setting(doc, default if type(default) in (bool, int, float, str) else None)


def _import(name: str, folder: Path) -> Any:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that the user's files hide none of our imports
    return importlib.import_module(name)


def _load(path: Path) -> Any:
    """Import a user's file under a private name, since another module may be called the same."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec: Any = importlib.util.spec_from_file_location(f"_hpcda_user_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
