"""Errors that end a command with one message and no traceback, and the log for warnings."""

import difflib
import importlib.util
import logging
from collections.abc import Iterable

#: Commands show rank 0's records only, so gather the facts before warning.
log = logging.getLogger("hpcda")


class RunError(Exception):
    """The run cannot go on, although its input was acceptable: a full disk, a blown-up state."""

    exit_status = 1


class InputError(RunError, ValueError):
    """Bad settings or input. The message gives the file, the place, the cause and the remedy."""

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of ``known`` to ``word``, or lists them."""
    spelling = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), spelling, n=1)
    if near:
        return f"Did you mean {spelling[near[0]]!r}?"
    names = list(spelling.values())
    listed = ", ".join(names[:25]) + (", ..." if len(names) > 25 else "")
    return f"Choose from: {listed}." if names else "Remove it."


def lacks_plots() -> str:
    """The end of a message if Matplotlib is not installed; otherwise nothing."""
    if importlib.util.find_spec("matplotlib"):
        return ""
    return 'needs Matplotlib, which is not installed. Install it with pip install "hpcda[plot]".'
