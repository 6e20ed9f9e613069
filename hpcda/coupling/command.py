"""The command line of a user's program: its names in braces, its files, and one run of it."""

import glob
import os
import re
import shlex
import string
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from hpcda.coupling import process
from hpcda.errors import suggest
from hpcda.io.output import writing
from hpcda.schema import SettingError

PLACEHOLDERS = ("input", "output", "member", "start", "end", "seconds", "steps", "tasks")


class Command:
    """A program and its arguments, with names such as ``{input}`` to fill in for each run."""

    def __init__(self, key: str, words: Sequence[str], time_limit: float | None) -> None:
        self._key, self._words, self._time_limit = key, words, time_limit

    def files(self) -> list[Path]:
        """The existing files that the words name by absolute paths, for any ``{member}``.

        A path may be a whole word, or a part of one, as in ``--namelist=/path`` or a shell's line.
        """
        found = []
        for word in self._words:
            parts = list(string.Formatter().parse(word))
            # No path holds a null character, so it can stand for the member's number.
            text = "".join(t + {None: "", "member": "\0"}.get(n, "{}") for t, n, *_ in parts)
            quoted = [match[2] for match in re.finditer(r"""(["'])(.*?)\1""", text)]
            for path in (text, text.partition("=")[2], *quoted, *re.split(r"[\s=,:;<@]", text)):
                if os.path.isabs(path):
                    found += sorted(glob.glob(glob.escape(path).replace("\0", "[0-9]*")))
        return [Path(path) for path in dict.fromkeys(found) if os.path.isfile(path)]

    def fill(self, **values: Any) -> list[str]:
        """The words of one run."""
        try:
            return [word.format(**values) for word in self._words]
        except (ValueError, KeyError) as error:
            raise SettingError(self._key, f"cannot be filled in ({error}).") from None

    def run(
        self,
        words: Sequence[str],
        folder: Path,
        log: Path,
        title: str,
        inspect: Callable[[], str | None] = lambda: None,
    ) -> str | None:
        """Run ``words`` in ``folder``, add to the log, and return what went wrong, if anything.

        If the program succeeds, ``inspect`` says what is wrong with its output.
        """
        with writing(log), open(log, "ab", buffering=0) as stream:
            stream.write(os.fsencode(f"== {title}: {shlex.join(words)}\n"))
            problem = process.run(words, folder, stream, self._time_limit) or inspect()
            said = _last_line(log)
            stream.write(os.fsencode(f"== {problem or 'done'}\n"))
        return problem and problem + said


class Date:
    """A date in a command: ISO 8601, or as in ``{end:%Y%m%d%H}``."""

    def __init__(self, date: Any) -> None:
        self._date = date

    def __format__(self, pattern: str) -> str:
        return str(self._date.strftime(pattern) if pattern else self._date.isoformat())


def placeholders(key: str, words: Iterable[str]) -> list[str]:
    """The names in braces in the words of the setting ``key``."""
    names = []
    for word in words:
        try:
            found = [name for _, name, *_ in string.Formatter().parse(word) if name is not None]
            if not all(map(str.isidentifier, found)):
                raise ValueError
        except ValueError:
            problem = f"has braces in {word!r} that hold no name. Write {{{{ and }}}} for braces."
            raise SettingError(key, problem) from None
        names += found
    return names


def require_known(key: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a name in braces that is not among the ``known`` ones."""
    for name in names:
        if name not in known:
            raise SettingError(key, f"has {{{name}}}, which nothing fills. {suggest(name, known)}")


def escaped(text: object) -> str:
    """The word that gives ``text`` when it is filled in."""
    return str(text).replace("{", "{{").replace("}", "}}")


def unescaped(word: str) -> str:
    """The text of a word that has no name in braces."""
    return word.replace("{{", "{").replace("}}", "}")


def anchored(words: Any, folder: Path) -> Any:
    """A command in which the words that name files from ``folder`` are absolute paths.

    The braces in the name of such a file may be written single or doubled.
    """

    def anchor(word: Any) -> Any:
        if isinstance(word, str) and word.strip("{}") not in PLACEHOLDERS:
            for name in (unescaped(word), word):
                if os.path.isfile(folder / name):
                    return escaped(os.path.join(folder, name.removeprefix("./")))
        return word

    return [anchor(word) for word in words] if isinstance(words, list) else words


def _last_line(log: Path) -> str:
    """The last thing that the program printed, as the end of a message."""
    with open(log, "rb") as stream:
        stream.seek(max(0, log.stat().st_size - 4096))
        lines = stream.read().decode(errors="replace").strip().splitlines() or ["== "]
    return "" if lines[-1].startswith("== ") else f", after printing {lines[-1][-200:]!r}"
