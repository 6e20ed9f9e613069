"""One configuration: the file, the ``--set`` changes, and a record of what was read from it."""

import copy
import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

from hpcda import schema
from hpcda.config.toml import DEEPEST, read_toml
from hpcda.errors import InputError, log, suggest
from hpcda.parallel.world import World
from hpcda.schema import SettingError, fold, fold_keys
from hpcda.version import FORMAT_VERSION, VERSION

T = TypeVar("T")

#: Every table that some command reads, for telling a misspelt one from a needless one.
SECTIONS = (
    *("model", "twin", "ensemble", "grid", "observations", "quality", "analysis", "subdomains"),
    *("localization", "inflation", "background", "flux", "smoother", "cycling", "checkpoint"),
    *("uncertainty", "sensitivity", "targeting", "perturb", "tune", "output", "resources"),
)


class Config:
    """The settings of one command.

    Each part of hpcda reads its own section with :meth:`section`. :meth:`finish` then refuses any
    section that nothing has read, since it would have no effect.
    """

    def __init__(
        self, path: Path, original: Mapping[str, Any], changes: Mapping[str, Any] | None = None
    ) -> None:
        self.path, self.folder = path, path.absolute().parent
        #: The file as written, and the changes to it by dotted key; None removes a key.
        self.original, self.changes = fold_keys(original, ""), dict(changes or {})
        self._document = copy.deepcopy(self.original)
        for key, value in self.changes.items():
            _assign(self._document, key, value)
        version = schema.convert(int, self._document.pop("format_version", 1), "format_version")
        if version < 1:
            raise SettingError("format_version", f"cannot be {version}. Remove it.")
        if version > FORMAT_VERSION:
            raise SettingError(
                "format_version", f"is {version}, which a later hpcda wrote. Upgrade hpcda."
            )
        self.seed: int = schema.convert(int, self._document.pop("seed", 0), "seed")
        if not 0 <= self.seed < 2**32:
            raise SettingError("seed", f"must be from 0 to {2**32 - 1}, not {self.seed}.")
        self._resolved: dict[str, Any] = {}
        self._idle: set[str] = set()
        for name, value in self._document.items():
            if name not in SECTIONS and isinstance(value, Mapping | list):
                raise SettingError(f"[{name}]", f"is not a section. {suggest(name, SECTIONS)}")

    @classmethod
    def load(cls, world: World, path: Path, assignments: Iterable[str] = ()) -> "Config":
        """Read ``path`` on rank 0 and apply ``section.key=VALUE`` assignments. Collective."""
        original = world.on_root(lambda: read_toml(path))
        return cls(path, original, dict(map(_assignment, assignments)))

    def changed(self, changes: Mapping[str, Any]) -> "Config":
        """A fresh configuration with further changes, by dotted key."""
        return Config(self.path, self.original, {**self.changes, **changes})

    def has(self, name: str) -> bool:
        return name in self._document

    def raw(self, name: str) -> dict[str, Any]:
        """A section as typed, with its keys in lower case. Changing it changes the settings."""
        table = self._document.get(name, {})
        if not isinstance(table, Mapping):
            raise SettingError(name, f"must be one table, written [{name}].")
        table = fold_keys(table, name)
        if self.has(name):
            self._document[name] = table
        return table

    def replace(self, name: str, table: dict[str, Any]) -> None:
        """Put a table in the place of a section, before that is read."""
        self._document[name] = table

    def discard(self, name: str) -> None:
        """Forget a section."""
        self._document.pop(name, None)

    def choice(self, name: str, key: str, options: Iterable[str]) -> str:
        """The value of a required key, such as ``method``, that decides its section's keys."""
        table, options = self.raw(name), list(options)
        if key not in table:
            for typed in difflib.get_close_matches(key, table, n=1):
                raise SettingError(f"{name}.{typed}", f"is not a setting. Did you mean {key!r}?")
            raise SettingError(f"{name}.{key}", f"is missing. {suggest('', options)}")
        chosen, given = schema.match(table[key], options), str(table[key])
        if chosen is None:
            raise SettingError(f"{name}.{key}", f"cannot be {given!r}. {suggest(given, options)}")
        return chosen

    def section(self, name: str, cls: type[T], chosen: Mapping[str, str] | None = None) -> T:
        """The section's settings. ``chosen`` is the key that picked ``cls``, with its value."""
        table = {key: value for key, value in self.raw(name).items() if key not in (chosen or {})}
        settings = schema.parse(cls, table, name, self.folder)
        self._resolved[name] = {**(chosen or {}), **schema.unparse(settings)}
        for key, reason in getattr(settings, "idle", tuple)():
            self.note_idle(f"{name}.{key}", reason)
        return settings

    def tables(self, name: str, cls: type[T]) -> list[T]:
        """The settings of each ``[[name]]`` table."""
        given = self._document.get(name, [])
        tables = given if isinstance(given, list) else [given]
        places = [name] if len(tables) == 1 else [f"{name}.{n}" for n in range(len(tables))]
        settings = [
            schema.parse(cls, table, place, self.folder)
            for table, place in zip(tables, places, strict=True)
        ]
        self._resolved[name] = schema.unparse(settings)
        return settings

    def note_idle(self, key: str, reason: str) -> None:
        """Warn that a key has no effect with the present values, unless a search varies them."""
        if not self.has("tune") and key not in self._idle:
            self._idle.add(key)
            log.warning("%s has no effect %s.", key, reason)

    def pin(self, key: str, value: Any) -> None:
        """Replace a resolved setting by a form that works from any folder, as a full path does."""
        _assign(self._resolved, key, value)

    def finish(self, command: str) -> None:
        """Refuse any section that was not read."""
        for name in self._document:
            if name in self._resolved:
                continue
            if name in SECTIONS:
                problem = f"has no effect in `hpcda {command}` with these settings. Remove it."
                raise SettingError(f"[{name}]", problem)
            homes = [s for s, keys in self._resolved.items() if name in keys]
            remedy = f"Put it under [{homes[0]}]." if homes else suggest(name, ["seed"])
            raise SettingError(name, f"is not a setting outside a section. {remedy}")

    def resolved(self) -> dict[str, Any]:
        """Every setting that was read, defaults included, with absolute paths."""
        sections = {name: self._resolved.get(name) for name in SECTIONS}
        filled = {name: table for name, table in sections.items() if table}
        return {"format_version": FORMAT_VERSION, "seed": self.seed, **filled}

    def resolved_text(self) -> str:
        """The text of config.toml, which repeats this run."""
        return f"# Resolved by hpcda {VERSION}.\n" + tomli_w.dumps(self.resolved())


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as section.key=VALUE, such as ensemble.size=50.")
    endless = InputError(f"--set {text[:60]}...: nests too deeply or has too many digits.")
    if key.count(".") > DEEPEST:
        raise endless
    if not value.strip():
        return key.strip(), None
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()
    except (RecursionError, ValueError):
        raise endless from None


def _assign(document: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a key by its dotted name, or remove it if ``value`` is None.

    Repeated tables count from 0, as in ``observations.1.error``. A single one needs no number.
    """
    table: Any = document
    parts = [part.strip('"') for part in dotted.split(".")]
    while True:
        if isinstance(table, list):
            numbered = parts[0].isdigit()
            if numbered and len(parts) > 1 and int(parts[0]) < len(table):
                table = table[int(parts.pop(0))]
            elif len(table) == 1 and not numbered:
                table = table[0]
            else:
                count = f"{len(table)} table{'s' * (len(table) != 1)}"
                raise InputError(
                    f"{dotted} must name a key in one of {count}, counted from 0, as "
                    "observations.0.error does."
                )
        if not isinstance(table, dict):
            raise InputError(f"--set {dotted}: {table!r} is a value, and has no keys.")
        part = parts.pop(0)
        fresh = fold(part) if table is document else part
        key = part if part in table else next((k for k in table if fold(k) == fold(part)), fresh)
        if not parts:
            break
        if key not in table and value is None:
            return
        table = table.setdefault(key, {})
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value
