"""The output folder. Files are staged, and appear only when all of them are whole."""

import json
import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcda.errors import InputError, RunError, log
from hpcda.io.output import STAGING, writing
from hpcda.io.results.lock import Lock
from hpcda.parallel.world import World
from hpcda.version import FORMAT_VERSION, VERSION

SUMMARY = "summary.json"
CHECKPOINTS = "checkpoints"
#: Lists the figures of the last report. Anything else in figures/ is the user's.
DRAWN = "figures/.written"
_PUBLISHING, _EARLIER = ".publishing", ".earlier"
_SETTINGS, _OUTGOING, _CLAIMED = "config.toml", ".outgoing.json", ".claimed"


def checkpoints_in(folder: Path) -> list[Path]:
    """The checkpoints of an output folder, oldest first. Whatever else is there is the user's."""
    found = (folder / CHECKPOINTS).glob("cycle-*")
    ours = [path for path in found if re.fullmatch(r"cycle-[0-9]{8,}", path.name)]
    return sorted(ours, key=lambda path: (len(path.name), path.name))


class Results:
    """A context, entered on all ranks, that owns ``folder`` until the command ends.

    Write to :meth:`path`, then :meth:`publish`. Leaving without that removes what was staged.
    Names that start with a dot are scratch, and are never published.
    """

    def __init__(
        self,
        world: World,
        folder: Path,
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        self.world, self.folder, self.resume = world, folder, resume
        #: Whether the folder's checkpoints are this run's. Others go when it publishes.
        self.checkpointed = False
        self._inputs, self._overwrite = list(inputs), overwrite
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
            if (self.folder / _EARLIER).exists():
                log.warning("the results before this run are kept in %s.", self.folder / _EARLIER)
            shutil.rmtree(self._staging, ignore_errors=True)
            self._lock.release()
            if self._created:
                with suppress(OSError):
                    self.folder.rmdir()  # only if nothing came of the run
            self._lock = None

    def path(self, name: str | Path) -> Path:
        """Where to write the result that will be ``folder / name``. Not collective."""
        path = self._staging / name
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def claim(self, live: Iterable[str], afresh: bool) -> None:
        """Take the subfolders that a run fills in place, so that they outlast a stop.

        A run that starts ``afresh`` where another has filled them moves that one's results away.
        """
        self._live = list(live)
        if self._live:
            self.world.on_root(lambda: self._claim(afresh))

    def held(self) -> list[str]:
        """The names of earlier results in the folder. Not collective."""
        return [name for name in self._earlier() if os.path.lexists(self.folder / name)]

    def publish(self, summary: dict[str, Any], settings: str) -> None:
        """Add the summary and the resolved settings, and move everything into the folder."""
        self.world.reduce(0, "sum")  # every rank has closed its files
        self.world.on_root(lambda: self._publish(summary, settings))

    def _open(self) -> None:
        try:
            self._created = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.folder)
            # Either may be left by a run that was killed.
            _move_in(self.folder)
            shutil.rmtree(self._staging, ignore_errors=True)
            self._staging.mkdir()
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be the output folder ({error.strerror}). Choose another "
                "with --output."
            ) from None
        held = [*self.held(), *self._claimed(), *self._checkpoints()]
        if held and not (self._overwrite or self.resume):
            resumes = " or --resume to go on" * bool(self._checkpoints() or self._claimed())
            raise InputError(
                f"{self.folder} already holds results ({held[0]}). Add --overwrite to replace "
                f"them{resumes}, or choose another --output."
            )
        self._protect([*self._earlier(), *held, _SETTINGS, _EARLIER])

    def _names(self) -> list[str]:
        return sorted(name for name in os.listdir(self._staging) if not name.startswith("."))

    def _checkpoints(self) -> list[str]:
        return [f"{CHECKPOINTS}/{path.name}" for path in checkpoints_in(self.folder)]

    def _claimed(self) -> list[str]:
        """The subfolders that an earlier run filled in place. Others of such names are not ours."""
        with suppress(OSError, ValueError):
            names = (self.folder / _CLAIMED).read_text().split()
            return [name for name in names if name in os.listdir(self.folder)]
        return []

    def _claim(self, afresh: bool) -> None:
        self._protect(self._live)
        claimed = self._claimed()
        for name in self._live:
            if name not in claimed and afresh and os.path.lexists(self.folder / name):
                raise InputError(
                    f"{self.folder / name} exists and is not a result, but the run needs that "
                    "name. Move it, or choose another --output."
                )
        with writing(self.folder / _CLAIMED):
            if afresh and claimed:
                self._set_aside(claimed)
            self.path(_CLAIMED).write_text(
                "\n".join(dict.fromkeys([*self._live, *self._claimed()]))
            )
            os.replace(self.path(_CLAIMED), self.folder / _CLAIMED)

    def _set_aside(self, claimed: list[str]) -> None:
        """The earlier run waits in a subfolder until this one is whole.

        One that was stopped does not take the place of a run that is waiting there already.
        """
        place, keep = self.path(".aside"), self.folder / _EARLIER
        if (self.folder / SUMMARY).exists() or (self._checkpoints() and not keep.exists()):
            shutil.rmtree(keep, ignore_errors=True)
            place = keep
        place.mkdir()
        shutil.copyfile(self.folder / _CLAIMED, place / _CLAIMED)
        for name in dict.fromkeys([*self.held(), *self._checkpoints(), *claimed]):
            (place / name).parent.mkdir(exist_ok=True)
            # The settings may be what this run was started from.
            move = shutil.copyfile if name == _SETTINGS else os.replace
            move(self.folder / name, place / name)
        shutil.rmtree(self.path(".aside"), ignore_errors=True)

    def _earlier(self) -> list[str]:
        """The names that results in this folder have: the usual ones, and those it lists."""
        names = [SUMMARY, "members", "analysis.nc", "history.nc", "final.nc"]
        with suppress(OSError, ValueError, KeyError, TypeError):
            listed = json.loads((self.folder / SUMMARY).read_text())["files"]
            names += [n for n in listed if n in os.listdir(self.folder)]
            names.append("report.html")
            drawn = (self.folder / DRAWN).read_text().split()
            names += [*(f"figures/{Path(name).name}" for name in drawn), DRAWN]
        return names

    def _protect(self, names: Iterable[str]) -> None:
        """Refuse to replace an input. A resolved config.toml may be run into its own folder."""
        folder = self.folder.resolve()
        places = {folder / name for name in names}
        for given in self._inputs:
            path = given.resolve()
            if places.isdisjoint([path, *path.parents]):
                continue
            if path == folder / _SETTINGS and any(
                (folder / n).exists() for n in (SUMMARY, _CLAIMED)
            ):
                continue
            raise InputError(
                f"{given} is an input, and the results would replace it. Choose another --output."
            )

    def _publish(self, summary: dict[str, Any], settings: str) -> None:
        with writing(self.folder / SUMMARY):
            self.path(_SETTINGS).write_text(settings, encoding="utf-8")
            names, earlier = self._names(), self.held()
            self._protect(names)
            for name in names:
                unknown = name not in earlier and os.path.lexists(self.folder / name)
                if unknown and not (self._overwrite or self.resume):
                    raise InputError(
                        f"{self.folder / name} exists, and a result has that name. Add "
                        "--overwrite, or choose another --output."
                    )
            stamped = {"format_version": FORMAT_VERSION, "version": VERSION, **summary}
            text = json.dumps(_plain({**stamped, "files": names}), indent=2, allow_nan=False)
            self.path(SUMMARY).write_text(text + "\n")
            stale = [] if self.checkpointed else self._checkpoints()
            stale += [_EARLIER] if self._live else [_EARLIER, *self._claimed(), _CLAIMED]
            outgoing = [name for name in (*earlier, *stale) if name not in (*names, SUMMARY)]
            self.path(_OUTGOING).write_text(json.dumps(outgoing))
            self._staging.rename(self.folder / _PUBLISHING)
        try:
            _move_in(self.folder)
        except OSError as error:
            raise RunError(
                f"{error.filename}: cannot be moved ({error.strerror}). The new results are whole, "
                f"and wait in {self.folder / _PUBLISHING}; the next command there moves them in."
            ) from None


def _move_in(folder: Path) -> None:
    """Replace the folder's results by those that are ready. After a kill, it can be repeated.

    The summary leaves first and arrives last: a folder that has one is whole.
    """
    ready = folder / _PUBLISHING
    if (ready / SUMMARY).exists():
        names = [n for n in os.listdir(ready) if not n.startswith(".") and n != SUMMARY]
        replaced = ready / ".replaced"
        replaced.mkdir(exist_ok=True)
        for name in (SUMMARY, *json.loads((ready / _OUTGOING).read_text()), *names):
            if os.path.lexists(folder / name):
                os.replace(folder / name, replaced / Path(name).name)
        for name in (CHECKPOINTS, "figures"):
            with suppress(OSError):
                (folder / name).rmdir()  # only if empty
        for name in (*names, SUMMARY):
            os.replace(ready / name, folder / name)
    shutil.rmtree(ready, ignore_errors=True)


def _plain(value: Any) -> Any:
    """Python numbers, with null for those that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value
