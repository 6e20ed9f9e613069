"""The output folder, in which hpcda replaces or removes only what it wrote.

How a command declares an output
--------------------------------
1. Add its name to the command's ``outputs``, which :class:`Results` is given before any work. A
   name starts at the output folder. It may be a file (``"analysis.nc"``), a subfolder
   (``"increments"``), or a file or a Zarr store in a subfolder (``"members/m01.zarr"``). Leave out
   what the settings switch off.
2. Write it to ``results.path(name)``, in any format, from any rank.

Nothing else is needed. Publishing finds every file under the staged names, adds each to the
folder's record (see ``record.py``), and removes the earlier results. An output that was not
declared is just as safe, but a clash with a user's file is then found only after the work.

A subfolder that must outlast a stop, such as ``fields``, is filled in place instead. Give it a line
in ``record.LIVE_NAMES``, declare it, pass it to :meth:`Results.claim`, and write each file with
``hpcda.io.output.write_whole``.
"""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcda.errors import InputError, RunError, log
from hpcda.io.output import STAGING, remedy, writing
from hpcda.io.results import clashes, publishing
from hpcda.io.results.earlier import (
    CHECKPOINTS,
    EARLIER,
    checkpoint_names,
    checkpoints_in,
    set_aside,
    waiting_names,
)
from hpcda.io.results.lock import Lock
from hpcda.io.results.record import (
    RECORD,
    Line,
    Record,
    append,
    children,
    describe,
    files_under,
)
from hpcda.io.results.released import REPORT, SETTINGS, SUMMARY, read_record
from hpcda.parallel.world import World
from hpcda.version import FORMAT_VERSION, VERSION

#: Names that are kept for results in every output folder.
_RESERVED = (SUMMARY, SETTINGS, "members")


def is_report(name: str) -> bool:
    """Whether a recorded file was written by ``hpcda report``."""
    return name == REPORT or name.startswith("figures/")


class Results:
    """A context, entered on all ranks, that owns ``folder`` until the command ends.

    Write to :meth:`path`, then :meth:`publish`. Leaving without that removes what was staged.
    Names that start with a dot are scratch, and are never published.

    Parameters
    ----------
    inputs
        Files that must not be replaced or removed, even if they are earlier results.
    overwrite, resume
        Either lets the command replace earlier results. Neither lets it replace anything else.
    outputs
        The names that the command will write; see the top of this file.
    settings
        The text of the new config.toml. A config.toml that the user has edited may be replaced
        by it only if the two are the same.
    """

    def __init__(
        self,
        world: World,
        folder: Path,
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        resume: bool = False,
        outputs: Iterable[str] = (),
        settings: str | None = None,
    ) -> None:
        self.world, self.folder, self.resume = world, folder, resume
        #: Whether the folder's checkpoints are this run's. Others go when it publishes.
        self.checkpointed = False
        self._inputs, self._overwrite, self._settings = list(inputs), overwrite, settings
        self._outputs = [*_RESERVED, *outputs]
        self._staging = folder / STAGING
        self._lock: Lock | None = None
        self._created = False
        self._live: list[str] = []

    def __enter__(self) -> "Results":
        try:
            self.world.on_root(self._open)
        except RunError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            if (self.folder / EARLIER / RECORD).exists():
                log.warning("the results before this run are kept in %s.", self.folder / EARLIER)
            shutil.rmtree(self._staging, ignore_errors=True)
            self._lock.release()
            if self._created:
                with suppress(OSError):
                    self.folder.rmdir()  # only if nothing came of the run
            self._lock = None

    @property
    def fills_in_place(self) -> bool:
        """Whether the command has claimed subfolders."""
        return bool(self._live)

    def path(self, name: str | Path) -> Path:
        """Where to write the result that will be ``folder / name``. Not collective."""
        path = self._staging / name
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def inspect(self) -> None:
        """Raise if the command may not write into the folder. Changes nothing. Not collective."""
        clashes.require_usable(self.folder)
        record, _ = self._record()
        foreign = [name for name in self._outputs if name not in record.folders | record.live]
        replaced = self._replaced(record)
        self._protect(record, [*foreign, *replaced, *waiting_names(self.folder)])
        clashes.require_free(record, self._outputs)
        clashes.require_unchanged(record, replaced)
        if (hint := self.occupied()) and not (self._overwrite or self.resume):
            raise InputError(hint)

    def occupied(self) -> str:
        """If the folder holds results, a message that says how to go on. Not collective."""
        record, _ = self._record()
        saved = [f"{CHECKPOINTS}/{path.name}" for path in checkpoints_in(self.folder)]
        live = [name for name in record.files() if _is_in(record.live, name)]
        if held := [*self.held(), *live, *saved]:
            return (
                f"{self.folder} already holds results ({held[0]}). Add --overwrite to replace "
                f"them{' or --resume to go on' * bool(saved or live)}, or choose another --output."
            )
        return ""

    def held(self) -> list[str]:
        """The files of the finished results in the folder, the summary first. Not collective."""
        record, _ = self._record()
        names = [
            name
            for name in record.files()
            if not (is_report(name) or _is_in(record.live, name) or name.startswith("."))
        ]
        return sorted(names, key=SUMMARY.__ne__) if set(names) - {SETTINGS} else []

    def claim(self, live: Iterable[str], afresh: bool) -> None:
        """Take the subfolders that a run fills in place, so that they outlast a stop.

        A run that starts ``afresh`` where another has filled them moves that one's results away.
        """
        self._live = list(live)
        if self._live:
            self.world.on_root(lambda: self._claim(afresh))

    def publish(self, summary: dict[str, Any], settings: str) -> None:
        """Add the summary and the resolved settings, and move everything into the folder."""
        world = self.world
        world.reduce(0, "sum")  # every rank has closed its files
        names = world.on_root(lambda: self._complete(summary, settings))
        with world.together(), writing(self.folder / RECORD):
            own = [describe(n, self._staging / n) for n in names[world.rank :: world.size]]
        lines = sorted(line for share in world.collect(own) for line in share)
        world.on_root(lambda: self._publish(lines))

    def _open(self) -> None:
        clashes.require_usable(self.folder)
        try:
            self._created = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.folder)
            # Either may be left by a run that was killed.
            publishing.move_in(self.folder)
            shutil.rmtree(self._staging, ignore_errors=True)
            self._staging.mkdir()
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be the output folder ({error.strerror}). {remedy(error)}"
            ) from None
        self.inspect()

    def _record(self) -> tuple[Record, list[Line]]:
        """The folder's record, and those of its lines that are not stored yet."""
        record, unstored = read_record(self.folder)
        path = self.folder / SETTINGS
        with suppress(OSError, UnicodeError):
            if record.lists(SETTINGS) and path.read_text(encoding="utf-8") == self._settings:
                unstored.append(describe(SETTINGS, path))
                record.learn(unstored[-1:])
        return record, unstored

    def _stored_record(self) -> Record:
        """Store the whole record, since what it was recognised by is about to be moved."""
        record, unstored = self._record()
        if unstored:
            append(self.folder, unstored)
        return record

    def _replaced(self, record: Record) -> list[str]:
        """The recorded files that this command will replace or remove."""
        names = record.files()
        if self.resume:
            kept = {name for name in record.checkpointed if _is_in(record.live, name)}
            names = [name for name in names if name not in kept]
        return [] if all(map(is_report, names)) else names

    def _protect(self, record: Record, names: Iterable[str]) -> None:
        """Refuse to replace an input. A resolved config.toml may be run into its own folder."""
        names = [name for name in names if name != SETTINGS or not record.lists(name)]
        clashes.require_no_input(self.folder, names, self._inputs)

    def _claim(self, afresh: bool) -> None:
        with writing(self.folder / RECORD):
            record = self._stored_record()
            clashes.require_free(record, self._live)
            if afresh and record.live:
                self._protect(record, [*record.files(), *checkpoint_names(self.folder)])
                clashes.require_unchanged(record, record.files())
                set_aside(record, self.path(".aside"))
            append(self.folder, [["live", name] for name in self._live])

    def _complete(self, summary: dict[str, Any], settings: str) -> list[str]:
        """Stage the settings and the summary. Returns the names of all the staged files."""
        with writing(self.folder / SUMMARY):
            self.path(SETTINGS).write_text(settings, encoding="utf-8")
            tops = sorted(name for name in os.listdir(self._staging) if not name.startswith("."))
            stamped = {"format_version": FORMAT_VERSION, "version": VERSION, **summary}
            text = json.dumps(_plain({**stamped, "files": tops}), indent=2, allow_nan=False)
            self.path(SUMMARY).write_text(text + "\n")
        return [name for top in (*tops, SUMMARY) for name in files_under(self._staging, top)]

    def _publish(self, lines: list[Line]) -> None:
        folder, incoming = self.folder, {line[1] for line in lines}
        with writing(folder / SUMMARY):
            record = self._stored_record()
            files, live = record.files(), record.live if self._live else set()
            lasting = live - {"work"}  # an external model's scratch ends with the run
            kept = {name for name in files if _is_in(lasting, name)}
            if all(map(is_report, files)):  # it is a report on other folders
                kept = set(files)
            outgoing = [name for name in files if name not in kept]
            outgoing += waiting_names(folder)
            outgoing += [] if self.checkpointed else checkpoint_names(folder)
            self._protect(record, [*incoming, *outgoing])
            made = {name.partition("/")[0] for name in incoming if "/" in name}
            made |= {name for name in record.folders | record.live if _outlasts(record, name)}
            lines += [["folder", name] for name in sorted(made)]
            lines += [["live", name] for name in sorted(live)]
            lines += [*record.lines(sorted(kept)), *[["checkpoint"]] * self.checkpointed]
            append(self._staging, lines)
            outgoing = [name for name in outgoing if name not in incoming]
            publishing.publish(self._staging, folder, outgoing)


def _is_in(subfolders: set[str], name: str) -> bool:
    return name.partition("/")[0] in subfolders


def _outlasts(record: Record, subfolder: str) -> bool:
    """Whether the user has put files into a subfolder of results, so that it will stay."""
    unlisted = [name for name in children(record.folder, subfolder) if not record.lists(name)]
    return any(not record.lists(n) for name in unlisted for n in files_under(record.folder, name))


def _plain(value: Any) -> Any:
    """Python numbers, with null for those that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value
