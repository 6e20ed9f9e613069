"""Tiny configurations, run by the commands in this process, and what a key changes."""

import argparse
import contextlib
import copy
import functools
import importlib
import json
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tomli_w

from hpcda.errors import RunError, log
from hpcda.parallel.launch import start
from hpcda.schema import flatten
from tests.support.commands import summary

#: What a summary says of the machine and the inputs. None of it counts as an effect.
_NO_RESULT = ("seconds", "peak_memory_mb", "by_rank", "inputs", "warnings", "files")

_world = functools.cache(start)


@dataclass(frozen=True, eq=False)
class Base:
    """A command, its configuration, and a function that writes its inputs into a folder."""

    command: str
    document: dict
    prepare: object = None

    def but(self, changes):
        """With changes by dotted key. None removes a key, and a list stands for its first table."""
        document = copy.deepcopy(self.document)
        for dotted, value in changes.items():
            *path, key = dotted.split(".")
            table = document
            for part in path:
                table = table.setdefault(part, {})
                table = table[0] if isinstance(table, list) else table
            if value is None:
                table.pop(key, None)
            else:
                table[key] = copy.deepcopy(value)
        return Base(self.command, document, self.prepare)

    def run(self):
        return _run(self.command, tomli_w.dumps(self.document), self.prepare)


@dataclass
class Result:
    """Indexed by a figure ("observations.used"), a file, or a variable ("final.nc:state")."""

    status: int
    message: str  #: the error, or else the warnings
    figures: dict = field(default_factory=dict)
    files: dict = field(default_factory=dict)

    def __getitem__(self, name):
        """None if there is no such result."""
        file, _, variable = name.partition(":")
        if not variable or file not in self.files:
            return self.figures.get(name, self.files.get(name))
        return _variables(self.files[file], [variable]).get(variable)

    def differs(self, other):
        """Whether a figure, a variable or the list of files differs by more than rounding."""
        if self.files.keys() != other.files.keys() or _unlike(self.figures, other.figures):
            return True
        return any(
            _unlike(_variables(content), _variables(other.files[name]))
            if name.endswith(".nc")
            else name.endswith((".csv", ".log")) and content != other.files[name]
            for name, content in self.files.items()
        )


def _variables(content, names=None):
    with netCDF4.Dataset("result", memory=content) as dataset:
        dataset.set_auto_mask(False)
        return {n: v[...] for n, v in dataset.variables.items() if names is None or n in names}


def _unlike(a, b):
    return a.keys() != b.keys() or not all(_same(a[key], b[key]) for key in a)


def _same(a, b):
    a, b = np.asarray(a), np.asarray(b)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        size = np.abs(a[np.isfinite(a)]).max(initial=0)
        return np.allclose(a, b, rtol=0, atol=1e-9 * size, equal_nan=True)
    return np.array_equal(a, b)


@functools.cache
def _inputs(prepare):
    folder = tempfile.TemporaryDirectory(prefix="hpcda-settings-")
    if prepare:
        prepare(Path(folder.name))
    return folder


@functools.cache
def _run(command, text, prepare):
    """As `main` does it, but on one world and with the error in hand."""
    module, parser = importlib.import_module(f"hpcda.cli.{command}"), argparse.ArgumentParser()
    module.add_arguments(parser)
    with (
        contextlib.chdir(_inputs(prepare).name),
        tempfile.TemporaryDirectory(dir=".") as output,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(log, "handlers", [])  # a command adds its own
        patch.setitem(sys.modules, "matplotlib", None)  # the plot would outlast a search
        Path("case.toml").write_text(text)
        arguments = parser.parse_args(["case.toml", "--output", output, "--quiet"])
        try:
            module.execute_on(_world(), arguments)
        except RunError as error:
            return Result(error.exit_status, str(error))
        return _collect(Path(output))


def _collect(folder):
    found, paths = summary(folder), filter(Path.is_file, folder.rglob("*"))
    figures = flatten({key: found[key] for key in found if key not in _NO_RESULT})
    files = {str(path.relative_to(folder)): path.read_bytes() for path in paths}
    return Result(0, "\n".join(found["warnings"]), dict(figures), files)


@dataclass(frozen=True)
class Effect:
    """Setting ``key`` to ``value`` in ``base`` changes the results, as ``expect`` asserts.

    ``along`` holds changes that the new value cannot go without.
    """

    base: Base
    key: str
    value: object
    expect: object = None
    along: dict = field(default_factory=dict)

    @property
    def method(self):
        return self.base.document.get("analysis", {}).get("method")

    def __str__(self):
        return f"{self.key}={json.dumps(self.value)}"

    def check(self):
        before, after = self.base.run(), self.base.but({self.key: self.value, **self.along}).run()
        assert (before.status, after.status) == getattr(self.expect, "statuses", (0, 0)), (
            before.message + after.message
        )
        assert before.differs(after), f"{self} has no effect"
        if self.expect:
            self.expect(before, after)


def rows(tables):
    """All the effects in a file's tables, which are keyed by the headings of docs/settings.md."""
    return [effect for effects in tables.values() for effect in effects]


def raises(name, measure=np.mean):
    def expect(before, after):
        assert measure(after[name]) > measure(before[name])
        assert not _same(before[name], after[name])

    return expect


def lowers(name, measure=np.mean):
    return lambda before, after: raises(name, measure)(after, before)


def moves(name):
    def expect(before, after):
        assert before[name] is not None and after[name] is not None
        assert not _same(before[name], after[name])

    return expect


def gives(name, value, measure=np.asarray):
    def expect(before, after):
        assert _same(measure(after[name]), value), after[name]
        assert before[name] is None or not _same(measure(before[name]), value)

    return expect


def writes(name):
    def expect(before, after):
        assert before[name] is None and after[name] is not None

    return expect


def cures(words, status=2):
    """Without the key, the command fails with these words."""

    def expect(before, _):
        assert words in before.message, before.message

    expect.statuses = status, 0
    return expect


def fails(words, status=2):
    """With the key, the command fails with these words."""

    def expect(_, after):
        assert words in after.message, after.message

    expect.statuses = 0, status
    return expect
