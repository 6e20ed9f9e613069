"""The marker `shows`, which registers a test as the one that shows a setting's effect.

    @pytest.mark.shows("model.retries")
    @pytest.mark.shows("model.dt", where="lorenz96")

The test fails unless hpcda read that key, at a value other than its default, while the test ran.
That may happen in the test's own process, in `hpcda(...)` or in `on_ranks(...)`. If several
settings have the key, `where` picks one by a method's name or by words of its heading in
docs/settings.md.

`pytest -m shows --ignore-shown` checks the other half: hpcda then ignores the marked keys, and
each marked test must fail.
"""

import dataclasses
import functools
import json
import os
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from hpcda import schema

#: Environment variables, so that they reach other processes: the file in which `parse` lists the
#: keys that it reads, and the keys that it must ignore.
RECORD, IGNORE = "HPCDA_TEST_RECORD", "HPCDA_TEST_IGNORE"


class Setting(NamedTuple):
    """One row of docs/settings.md."""

    heading: str
    key: str
    methods: tuple  #: those that read it, if it belongs to methods
    meaning: str


@functools.cache
def settings():
    """Every setting of the typed classes."""
    tables = runpy.run_path(str(Path(__file__).resolve().parents[2] / "docs/settings.py"))["tables"]
    return [
        Setting(heading.replace("`", ""), key.strip("`"), tuple(methods), meaning)
        for heading, rows in tables().items()
        for (key, *_, meaning), methods in rows.items()
        if key
    ]


def find(dotted, where=None):
    """The one setting that a marker's arguments name."""
    table, _, key = dotted.rpartition(".")
    named = [each for each in settings() if each.key == key]
    found = [each for each in named if re.fullmatch(_table(each.heading), table)]
    found = found or [each for each in named if not each.heading.startswith("[")]  # inline tables
    if where:
        exact = [e for e in found if where in (*e.methods, e.heading) or f'"{where}"' in e.heading]
        found = exact or [each for each in found if where in each.heading]
    places = [(each.heading, *each.methods) for each in found or named]
    assert len(found) == 1, f"{dotted} names {len(found)} settings. Choose with where=: {places}"
    return found[0]


def _table(heading):
    """A pattern for the dotted name of the table under a heading."""
    return re.escape(heading.lstrip("[").partition("]")[0]).replace("NAME", "[^.]+")


def require_read(record, dotted, where=None):
    """Assert that the file ``record`` lists the setting that a marker's arguments name."""
    read = [json.loads(line) for line in record.read_text().splitlines()]
    meanings = {meaning.replace("|", "\\|") for key, meaning in read if key == dotted}
    assert find(dotted, where).meaning in meanings if where else meanings, (
        f"this test is marked as showing {dotted}, but hpcda never read that key at a value other "
        f"than its default. It read: {', '.join(sorted({key for key, _ in read})) or 'nothing'}."
    )


def _watched(parse):
    @functools.wraps(parse)
    def watched(cls, table, place, *arguments, **options):
        if RECORD not in os.environ or not isinstance(table, Mapping):
            return parse(cls, table, place, *arguments, **options)
        prefix = re.sub(r"\.\d+\b", "", place) + "."  # observations.1.error is observations.error
        ignored = os.environ.get(IGNORE, "").split()
        table = {key: table[key] for key in table if prefix + schema.fold(key) not in ignored}
        parsed, given = parse(cls, table, place, *arguments, **options), {*map(schema.fold, table)}
        with open(os.environ[RECORD], "a") as record:
            for field in dataclasses.fields(cls):
                if field.name in given and getattr(parsed, field.name) != _default(field):
                    record.write(json.dumps([prefix + field.name, field.metadata["doc"]]) + "\n")
        return parsed

    return watched


def _default(field):
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


# This module is imported before the rest of hpcda, so `from hpcda.schema import parse` gets it too.
schema.parse = _watched(schema.parse)
