"""Write settings.md from the typed settings: python docs/settings.py"""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import types
import typing
from collections import defaultdict
from pathlib import Path

import tomli_w

import hpcda
from hpcda import schema
from hpcda.config.document import SECTIONS
from hpcda.config.method import METHODS, sections_of
from hpcda.config.model import MODELS
from hpcda.config.plugins import builtin
from hpcda.tuning.settings import SEARCHES

INTRODUCTION = """# Settings

This page lists every key of a configuration file, table by table. The [tutorial](tutorial.md) shows
a whole file, and [commands](commands.md#settings) has the rules that hold for all settings. A key
with no default is optional, unless it says "required". Every error and noise is a standard
deviation.

Two keys stand before any table. `seed` fixes every random draw, and is a whole number from 0, the
default, to 2³² − 1. `format_version` is 1.

<!-- `python docs/settings.py` writes this page from the descriptions in the source. -->
"""
#: The keys that choose a settings class, and so belong to none.
CHOICES = {
    "`[analysis]`": (
        "method",
        [*METHODS, "module:Class"],
        "required",
        "The [assimilation method](methods.md), or [a filter of your own](own-filter.md).",
    ),
    "`[model]`": (
        "name",
        [*MODELS, "module:Class"],
        "required",
        "The forecast model: a built-in one, a program, or [a class of your own](coupling.md).",
    ),
    "`[tune]`": (
        "search",
        SEARCHES,
        '`"genetic"`',
        "Whether to search with a genetic algorithm, or to try every combination on a grid.",
    ),
}
NOUNS = {bool: "true, false", int: "integer", float: "number", str: "text", Path: "path"}


def settings_classes():
    for module in pkgutil.walk_packages(hpcda.__path__, "hpcda."):
        if module.name != "hpcda.__main__":
            for value in vars(importlib.import_module(module.name)).values():
                own = isinstance(value, type) and value.__module__ == module.name
                fields = (
                    dataclasses.fields(value) if own and dataclasses.is_dataclass(value) else ()
                )
                if fields and "doc" in fields[0].metadata:
                    yield value


def kind(hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(kind(part) for part in parts if part is not type(None))
    if origin is typing.Literal:
        return ", ".join(f"`{part}`" for part in parts)
    return f"list of {kind(parts[0])}" if origin is tuple else NOUNS.get(hint, "table")


def row(cls, field):
    if field.default is field.default_factory is dataclasses.MISSING:
        default = "required"
    elif field.default in (None, (), dataclasses.MISSING):
        default = ""
    else:
        text = tomli_w.dumps({"x": schema.unparse(field.default)})[4:]
        default = f"`{' '.join(text.split()).replace('[ ', '[').replace(', ]', ']')}`"
    signs = {"at_least": "≥", "above": ">", "at_most": "≤"}
    bounds = [
        f"{s} {field.metadata[k]:g}" for k, s in signs.items() if field.metadata[k] is not None
    ]
    values = ", ".join([kind(typing.get_type_hints(cls)[field.name]), *bounds])
    return f"`{field.name}`", values, default, field.metadata["doc"].replace("|", "\\|")


def tables():
    """The rows under each heading, each with the methods that read it, if it is a method's."""
    found, seen = defaultdict(lambda: defaultdict(list)), set()
    for heading, (key, names, *rest) in CHOICES.items():
        found[heading][f"`{key}`", ", ".join(f"`{n}`" for n in names), *rest] = []
    for method in METHODS:
        for section, cls in sections_of(method).items():
            seen.update(cls.__mro__)
            for field in dataclasses.fields(cls):
                found[f"`[{section}]`"][row(cls, field)].append(method)
    headings = {builtin(s).Settings: f'`[model]` with `name = "{n}"`' for n, s in MODELS.items()}
    seen.update(base for cls in headings for base in cls.__mro__)
    for cls in settings_classes():
        title = cls.__doc__.splitlines()[0].replace("``", "`").rstrip(".")
        # A base class that names no table is listed as part of the class that inherits from it.
        if cls not in seen and (title.startswith("`") or not cls.__subclasses__()):
            headings[cls] = title
    for cls, heading in sorted(headings.items(), key=lambda pair: len(pair[0].__mro__)):
        bases = [base for base in cls.__mro__[1:] if base in headings]
        for field in dataclasses.fields(cls):
            inherited = [row(b, f) for b in bases for f in dataclasses.fields(b)]
            if row(cls, field) not in inherited:
                found[heading][row(cls, field)] = []
        if bases and headings[bases[0]] != heading:
            found[heading]["", "", "", f"The keys of {headings[bases[0]]} apply too."] = []
    return found


def notes(heading):
    """What the classes of a table say below its name."""
    for cls in settings_classes():
        name, _, rest = inspect.getdoc(cls).replace("``", "`").partition("\n\n")
        if name == heading and rest:
            yield rest


def place(heading):
    assert heading.startswith("`"), f"a settings class does not name its table: {heading}"
    section = re.match(r"`\[*(\w*)", heading)[1]
    order = SECTIONS.index(section) if section in SECTIONS else len(SECTIONS)
    return order, "." in heading.split("`")[1], heading


def users(methods):
    return "all" if len(methods) in (0, len(METHODS)) else ", ".join(methods)


def page():
    lines, found = [INTRODUCTION], tables()
    for heading in sorted(found, key=place):
        titles = ["Key", "Values", "Default", "Meaning"]
        lines.append(f"## {heading}\n")
        first, *others = found[heading].values()
        if any(methods != first for methods in others):
            titles.append("Methods")
        elif first:
            lines.append(f"These methods read this table: {users(first)}.\n")
        lines += [f"| {' | '.join(titles)} |", "|---" * len(titles) + "|"]
        for cells, methods in found[heading].items():
            lines.append(f"| {' | '.join([*cells, users(methods)][: len(titles)])} |")
        lines.append("")
        lines += [f"{note}\n" for note in notes(heading)]
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
