"""The command line of a user's program: its names in braces, its files, and one run of it."""

import glob
import os
import re
import shlex
import shutil
import signal
import string
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcda.coupling import process
from hpcda.errors import RunError, suggest
from hpcda.io.output import writing
from hpcda.parallel import signals
from hpcda.parallel.launch import RESUME_ME
from hpcda.schema import SettingError

PLACEHOLDERS = ("input", "output", "member", "start", "end", "seconds", "steps", "tasks")
#: Seconds by which a signal may reach a rank later than it reached the rank's program.
_SIGNAL_DELAY = 3.0
#: How a program, or the shell or launcher around it, reports that such a signal has ended it.
_BY_SIGNAL = re.compile(
    rf"(signal|status) ({'|'.join(f'{int(n)}|{128 + n}' for n in signals.STOPS)})\b"
)


class Interrupted(RunError):
    """The signal that asked the run to stop has ended the program too."""

    exit_status = RESUME_ME


@dataclass(frozen=True)
class Task:
    """One piece of work for a program."""

    words: Sequence[str]
    #: The file that it reads, the one that it must write, where it runs, and where it prints.
    source: Path
    target: Path
    folder: Path
    log: Path
    #: What messages and the log call it, such as "the model of member 3".
    title: str
    #: The sentence that ends the message if it fails.
    advice: str
    #: Says what is wrong with the output, given the file system's time at the program's start.
    inspect: Callable[[float], str | None] = lambda begun: None


class Command:
    """A program and its arguments, with names such as ``{input}`` to fill in for each run."""

    def __init__(
        self, key: str, words: Sequence[str], time_limit: float | None = None, retries: int = 0
    ) -> None:
        self._key, self._words, self._time_limit, self._retries = key, words, time_limit, retries
        #: Whether this start of hpcda has a finished cycle to stop at. Until it has, a program
        #: that SIGUSR1 ends is run again, so that every start gets somewhere.
        self.may_stop = False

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

    def run(self, task: Task) -> list[str]:
        """Run the program until its output is sound. Returns a warning for each failed attempt."""
        warnings: list[str] = []
        failures, spare = 0, task.folder / ".input.nc"
        with writing(task.folder):
            for folder in (task.log.parent, task.target.parent, task.folder):
                folder.mkdir(parents=True, exist_ok=True)
            if self._retries or not self.may_stop:  # a program may change or move its input
                shutil.copyfile(task.source, spare)
        while True:
            earlier = signals.count()
            if not (problem := self._attempt(task, 1 + len(warnings))):
                spare.unlink(missing_ok=True)
                return warnings
            note = f"{task.title} {problem}."
            suspect = "SLURM_JOB_ID" in os.environ or _BY_SIGNAL.search(problem)
            ending = signals.received() == signal.SIGTERM
            if not ending and not signals.came_after(earlier, _SIGNAL_DELAY if suspect else 0):
                failures += 1
            elif self.may_stop or signals.received() == signal.SIGTERM:
                raise Interrupted(f"{note} Run again with --resume to go on.")
            if failures > self._retries:
                tries = f" It failed {failures} times." * (failures > 1)
                raise RunError(f"{note}{tries} {task.advice}")
            warnings.append(f"{note} It is run again; see {task.log}.")
            with writing(task.source):
                shutil.copyfile(spare, task.source)

    def _attempt(self, task: Task, number: int) -> str | None:
        """Run the program once, and return what went wrong, if anything."""
        with writing(task.log), open(task.log, "ab", buffering=0) as log:
            task.target.unlink(missing_ok=True)
            log.write(os.fsencode(f"== {task.title} attempt {number}: {shlex.join(task.words)}\n"))
            begun = task.source.stat().st_mtime
            problem = process.run(task.words, task.folder, log, self._time_limit)
            problem = problem or task.inspect(begun)
            said = _last_line(task.log)
            log.write(os.fsencode(f"== {problem or 'done'}\n"))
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
