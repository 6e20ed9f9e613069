"""The command that runs an external model."""

import os
import string
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcda.schema import SettingError, setting

PLACEHOLDERS = ("input", "output", "member", "start", "end", "seconds", "steps", "tasks")


@dataclass(frozen=True, kw_only=True)
class ExternalSettings:
    """``[model]`` with ``name = "external"``"""

    command: tuple[str, ...] = setting(
        "The program and its arguments, as a list; no shell reads them. It must read {input} and "
        "write {output}, and may use {member}, {start}, {end}, {seconds} and {steps}."
    )
    time_limit: float | None = setting(
        "Seconds after which one run of one member is ended. Default: no limit.", None, above=0
    )
    retries: int = setting("How often a member that fails is run again.", 0, at_least=0)
    launcher: tuple[str, ...] = setting(
        'What goes before the command, such as ["srun", "--overlap", "-n", "{tasks}"].', ()
    )
    tasks: int = setting(
        "The MPI tasks of one member. One member runs at a time for each so many ranks.",
        1,
        at_least=1,
    )
    check_date: bool = setting(
        "Whether output that has a date must be dated at the forecast's end.", True
    )

    def __post_init__(self) -> None:
        used = placeholders("command", self.command)
        placeholders("launcher", self.launcher)
        if len(self.command) == 1 and " " in self.command[0]:
            problem = 'must be a list of words, such as ["./model", "{input}", "{output}"].'
            raise SettingError("command", f"{problem} No shell splits it.")
        for name in ("input", "output"):
            if name not in used:
                problem = f"lacks {{{name}}}. The program must read {{input}} and write {{output}}"
                raise SettingError("command", f"{problem}; if it has fixed names, wrap it.")
        if self.tasks > 1 and not self.launcher:
            raise SettingError("tasks", "has no effect without `launcher`. Add one.")


class Date:
    """A date in a command: ISO 8601, or as in ``{end:%Y%m%d%H}``."""

    def __init__(self, date: Any) -> None:
        self._date = date

    def __format__(self, pattern: str) -> str:
        return str(self._date.strftime(pattern) if pattern else self._date.isoformat())


def placeholders(key: str, words: Iterable[str]) -> list[str]:
    """The names in braces."""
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


def anchored(words: Any, folder: Path) -> Any:
    """A command in which the words that name files from ``folder`` are absolute paths."""
    if not isinstance(words, list):
        return words
    return [
        os.path.join(str(folder).replace("{", "{{").replace("}", "}}"), word.removeprefix("./"))
        if isinstance(word, str) and os.path.isfile(folder / word)
        else word
        for word in words
    ]
