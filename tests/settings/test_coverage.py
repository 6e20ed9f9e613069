"""Every key of the typed settings has a row in one of the tables beside this file."""

import importlib
import runpy
from collections import defaultdict
from pathlib import Path

from tests.support.commands import ROOT

#: The keys that no settings class holds.
UNTYPED = {("", "seed"), ("[tune]", "search")}


def typed():
    """Each key under its heading in docs/settings.md, with the methods that share its meaning."""
    for heading, rows in runpy.run_path(str(ROOT / "docs/settings.py"))["tables"]().items():
        for (key, *_), methods in rows.items():
            if key:
                yield heading.replace("`", ""), key.strip("`"), methods


def covered():
    """By heading and key, the methods that the rows run."""
    found = defaultdict(set)
    for path in Path(__file__).parent.glob("test_*_keys.py"):
        for heading, rows in importlib.import_module(f"tests.settings.{path.stem}").TABLES.items():
            for row in rows:
                found[heading, row.key.split(".")[-1]].add(row.method)
    return found


def test_every_key_has_a_row_and_every_row_a_key():
    keys, rows = list(typed()), covered()
    assert rows.keys() == {(heading, key) for heading, key, _ in keys} | UNTYPED
    # One name may be several keys, as `window` is for bfn and for 4dvar.
    for heading, key, methods in keys:
        assert not methods or rows[heading, key] & {None, *methods}, f"{heading} {key}: {methods}"
