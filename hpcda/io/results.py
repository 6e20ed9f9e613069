"""The output folder. Files are staged, and appear only when all of them are whole."""

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcda.errors import InputError, RunError, log
from hpcda.parallel.world import World
from hpcda.schema import setting
from hpcda.version import FORMAT_VERSION, VERSION

SUMMARY = "summary.json"
CHECKPOINTS = "checkpoints"
_STAGING, _LOCK = ".partial", ".lock"


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    perturbations: bool = setting("Keep the observation perturbations in observations.nc.", False)


def stamp(dataset: Any) -> None:
    """Mark a new netCDF result with its conventions and versions."""
    dataset.Conventions = "CF-1.8"
    dataset.source = f"hpcda {VERSION}"
    dataset.history = "Written by hpcda; config.toml beside this file repeats the run."
    dataset.hpcda_version = VERSION
    dataset.hpcda_format_version = FORMAT_VERSION
    if "title" not in dataset.ncattrs():
        dataset.title = f"hpcda {Path(dataset.filepath()).stem}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into one message. netCDF raises RuntimeError for some."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        shown = Path(*(part for part in path.parts if part != _STAGING))
        raise RunError(
            f"{shown}: cannot be written ({getattr(error, 'strerror', None) or error}). Check the "
            "free space, quota and permissions there, or choose another --output. Earlier results "
            "are untouched."
        ) from None


class Results:
    """A context, entered on all ranks, that owns ``folder`` until the command ends.

    Write to :meth:`path`, then :meth:`publish`. Leaving without that removes what was staged.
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
        self._inputs, self._overwrite = list(inputs), overwrite
        self._staging = folder / _STAGING
        self._lock: int | None = None
        self._created = False

    def __enter__(self) -> "Results":
        try:
            self.world.on_root(self._open)
        except RunError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            shutil.rmtree(self._staging, ignore_errors=True)
            with suppress(OSError):
                (self.folder / _LOCK).unlink()
                if self._created:
                    self.folder.rmdir()  # only if nothing came of the run
            os.close(self._lock)
            self._lock = None

    def path(self, name: str | Path) -> Path:
        """Where to write the result that will be ``folder / name``. Not collective."""
        path = self._staging / name
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def publish(self, summary: dict[str, Any], settings: str) -> None:
        """Add the summary and the resolved settings, and move everything into the folder."""
        self.world.reduce(0, "sum")  # every rank has closed its files
        self.world.on_root(lambda: self._publish(summary, settings))

    def _open(self) -> None:
        try:
            self._created = not self.folder.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            shutil.rmtree(self._staging, ignore_errors=True)  # left by a run that was killed
            self._staging.mkdir()
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be the output folder ({error.strerror}). Choose another "
                "with --output."
            ) from None
        held = [n for n in (*self._earlier(), CHECKPOINTS) if (self.folder / n).exists()]
        if held and not (self._overwrite or self.resume):
            raise InputError(
                f"{self.folder} already holds results ({held[0]}). Add --overwrite to replace them "
                "or --resume to go on from a checkpoint, or choose another --output."
            )
        self._protect(self._earlier())

    def _take_lock(self) -> None:
        path = self.folder / _LOCK
        lock = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The holder before us may have removed the file between our open and our lock.
            if not os.path.samestat(os.fstat(lock), os.stat(path)):
                raise BlockingIOError(errno.EAGAIN, "")
        except (BlockingIOError, FileNotFoundError):
            os.close(lock)
            raise InputError(
                f"{self.folder}: another run is writing there. Wait for it, or choose another "
                "--output."
            ) from None
        except OSError:
            log.warning(
                "%s: the file system grants no locks, so start no second run there.", self.folder
            )
        self._lock = lock

    def _earlier(self) -> list[str]:
        """The names that results in this folder have: the usual ones, and those it lists."""
        names = [SUMMARY, "members", "analysis.nc", "history.nc", "final.nc"]
        with suppress(OSError, ValueError, KeyError, TypeError):
            listed = json.loads((self.folder / SUMMARY).read_text())["files"]
            names += [n for n in listed if n in os.listdir(self.folder)]
            names += ["report.html", "figures"]
        return names

    def _protect(self, names: Iterable[str]) -> None:
        """Refuse to replace an input. A resolved config.toml may be run into its own folder."""
        folder = self.folder.resolve()
        places = {folder / name for name in names}
        for given in self._inputs:
            path = given.resolve()
            if places.isdisjoint([path, *path.parents]):
                continue
            if path == folder / "config.toml" and (folder / SUMMARY).exists():
                continue
            raise InputError(
                f"{given} is an input, and the results would replace it. Choose another --output."
            )

    def _publish(self, summary: dict[str, Any], settings: str) -> None:
        with writing(self.folder / SUMMARY):
            self.path("config.toml").write_text(settings, encoding="utf-8")
            names = sorted(os.listdir(self._staging))
            earlier = [n for n in self._earlier() if os.path.lexists(self.folder / n)]
            self._protect(names)
            for name in names:
                if name not in earlier and os.path.lexists(self.folder / name):
                    if not (self._overwrite or self.resume):
                        raise InputError(
                            f"{self.folder / name} exists, and a result has that name. Add "
                            "--overwrite, or choose another --output."
                        )
                    earlier.append(name)
            stamped = {"format_version": FORMAT_VERSION, "version": VERSION, **summary}
            text = json.dumps(_plain({**stamped, "files": names}), indent=2, allow_nan=False)
            self.path(SUMMARY).write_text(text + "\n")
            # The summary leaves first and arrives last: a folder that has one is whole.
            replaced = self.path("replaced")
            replaced.mkdir()
            for name in dict.fromkeys(earlier):
                os.replace(self.folder / name, replaced / name)
            for name in (*names, SUMMARY):
                os.replace(self._staging / name, self.folder / name)


def _plain(value: Any) -> Any:
    """Python numbers, with null for those that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value
