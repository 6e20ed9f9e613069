"""Every setting has a test of its effect: a row in a table here, or a test marked `shows`."""

import importlib
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from tests.support import shows
from tests.support.commands import ROOT, launch

#: The keys that no settings class holds.
UNTYPED = {("", "seed"), ("[tune]", "search")}


def in_tables():
    """By heading and key, the methods that the rows run."""
    found = defaultdict(set)
    for path in Path(__file__).parent.glob("test_*_keys.py"):
        for heading, rows in importlib.import_module(f"tests.settings.{path.stem}").TABLES.items():
            for row in rows:
                found[heading, row.key.split(".")[-1]].add(row.method)
    return found


def marked_files():
    return [path for path in ROOT.glob("tests/**/test_*.py") if "mark.shows(" in path.read_text()]


def markers():
    """The `shows` markers of all test functions, and of their single cases."""
    for path in marked_files():
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        tests = [test for name, test in vars(module).items() if name.startswith("test_")]
        for mark in (mark for test in tests for mark in getattr(test, "pytestmark", ())):
            cases = mark.args[1] if mark.name == "parametrize" else ()
            inner = [each for case in cases for each in getattr(case, "marks", ())]
            yield from (each for each in (mark, *inner) if each.name == "shows")


def test_every_setting_has_a_test_of_its_effect():
    rows, marked = in_tables(), {shows.find(*mark.args, **mark.kwargs) for mark in markers()}

    def has_a_row(setting):
        # One name may be several settings, as `window` is for bfn and for 4dvar.
        methods = rows.get((setting.heading, setting.key), set())
        return methods & {None, *setting.methods} if setting.methods else methods

    missing = [each[:2] for each in shows.settings() if each not in marked and not has_a_row(each)]
    assert not missing, f"mark a test of each, as tests/support/shows.py explains: {missing}"


def test_every_row_has_a_setting():
    assert UNTYPED <= in_tables().keys() <= UNTYPED | {each[:2] for each in shows.settings()}


@pytest.mark.slow
def test_marked_tests_fail_when_their_settings_are_ignored():
    command = [sys.executable, "-m", "pytest", "-q", "-m", "shows", "--ignore-shown"]
    done = launch([*command, *marked_files()], cwd=ROOT, timeout=1500)
    assert done.returncode == 0, done.stdout
