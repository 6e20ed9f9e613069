"""Checkpoints on disk: each rank writes its own box, and any number of ranks reads them back.

A checkpoint is a folder, renamed into place once all of it is on disk. docs/checkpoints.md gives
the format.
"""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.arrays import Array
from hpcda.errors import InputError, RunError, log
from hpcda.io.output import writing
from hpcda.io.results.earlier import CHECKPOINTS, checkpoint_parts, checkpoints_in
from hpcda.io.results.folder import Results
from hpcda.io.results.record import append
from hpcda.parallel.decomposition import Box
from hpcda.parallel.world import World

FORMAT = 1
_MANIFEST, _SHARED, _FILES = "manifest.json", "shared.npz", "files"


class _Damaged(RunError):
    pass


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Checkpoint:
    """One that has passed its checksums. Reading needs no communication."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder = folder
        self.cycle: int = manifest["cycle"]
        #: What the writer passed as ``facts``.
        self.facts: dict[str, Any] = manifest["facts"]
        #: The checksum of each file, by its path in the folder.
        self.checksums: dict[str, str] = manifest["files"]
        self._arrays: dict[str, Any] = manifest["arrays"]
        self._parts: list[dict[str, Any]] = manifest["parts"]

    @property
    def names(self) -> list[str]:
        """The names of the distributed arrays."""
        return list(self._arrays)

    def files(self) -> dict[str, Path]:
        """The files that the writer passed, by their names. They are only to be read."""
        names = (name for name in self.checksums if name.startswith(f"{_FILES}/"))
        return {name.removeprefix(f"{_FILES}/"): self.folder / name for name in names}

    def shared(self) -> dict[str, Array]:
        """The small arrays."""
        with np.load(self.folder / _SHARED, allow_pickle=False) as arrays:
            return dict(arrays)

    def read(self, name: str, box: Box, into: Array | None = None) -> Array:
        """The columns of ``box``, (ny, nx, ...), in ``into`` if that has the shape and type."""
        kind, tail = np.dtype(self._arrays[name]["type"]), self._arrays[name]["shape"]
        shape, column = (*box.shape, *tail), kind.itemsize * math.prod(tail)
        if into is None or (into.shape, into.dtype, into.flags.c_contiguous) != (shape, kind, True):
            into = np.empty(shape, kind)
        filled = 0
        for part in self._parts:
            offset, *corners = part["boxes"][name]
            held = Box(*corners)
            rows = range(max(box.y0, held.y0), min(box.y1, held.y1))
            x0, x1 = max(box.x0, held.x0), min(box.x1, held.x1)
            if not rows or x0 >= x1:
                continue
            filled += len(rows) * (x1 - x0)
            with open(self.folder / part["file"], "rb") as file:
                for y in rows:
                    file.seek(offset + ((y - held.y0) * held.shape[1] + x0 - held.x0) * column)
                    file.readinto(_bytes(into[y - box.y0, x0 - box.x0 : x1 - box.x0]))
        if filled != box.size:
            raise InputError(f"{self.folder}: is of another grid. Add --overwrite to start afresh.")
        return into.astype(kind.newbyteorder("="), copy=False)


class Store:
    """The checkpoints of one output folder: the newest and the one before. Collective."""

    def __init__(self, results: Results) -> None:
        self._results, self._world = results, results.world
        self._folder = results.folder / CHECKPOINTS
        #: The last checkpoint that this run wrote or resumed from.
        self.last: Path | None = None

    def newest(self) -> Checkpoint | None:
        """The newest sound checkpoint, or None if there is none at all."""
        problems: list[str] = []
        for folder in reversed(self._world.on_root(lambda: checkpoints_in(self._results.folder))):
            try:
                checkpoint = _verified(self._world, folder)
            except _Damaged as damage:
                problems.append(f"{folder} is damaged ({damage})")
                continue
            if problems:
                log.warning("%s; falling back to %s.", "; ".join(problems), folder.name)
            return checkpoint
        if problems:
            raise InputError(
                f"no checkpoint can be used: {'; '.join(problems)}. Restore one from a backup, or "
                "add --overwrite in place of --resume to start afresh."
            )
        return None

    def adopt(self, folder: Path) -> None:
        """Make ``folder`` the checkpoint that this run would go on from."""
        self.last, self._results.checkpointed = folder, True

    def write(
        self,
        cycle: int,
        distributed: Mapping[str, tuple[Box, Array]],
        shared: Mapping[str, Any],
        files: Mapping[str, Path],
        facts: Mapping[str, Any],
    ) -> None:
        """Store each rank's (ny, nx, ...) arrays, rank 0's small ones, and whole files."""
        world, final = self._world, self._folder / f"cycle-{cycle:08d}"
        part = f"part-{world.rank:05d}.bin"
        with world.together(), writing(final):
            draft = self._results.path(f".checkpoint/{part}").parent
            boxes, checksum = _write_part(draft / part, distributed)
            checksums = {part: checksum}
            for name in sorted(files)[world.rank :: world.size]:
                _link(files[name], draft / _FILES / name)
                checksums[f"{_FILES}/{name}"] = digest(draft / _FILES / name)
            _sync(draft / name for name in checksums)
        parts = world.collect(({"file": part, "boxes": boxes}, checksums))
        with world.together(), writing(final):
            if world.is_root:
                np.savez(draft / _SHARED, **shared)
                checksums = {name: each for _, own in parts for name, each in own.items()}
                content = {
                    "cycle": cycle,
                    "facts": facts,
                    "arrays": {
                        name: {"type": values.dtype.str, "shape": values.shape[2:]}
                        for name, (_, values) in distributed.items()
                    },
                    "parts": [entry for entry, _ in parts],
                    "files": dict(sorted(checksums.items())) | {_SHARED: digest(draft / _SHARED)},
                }
                sealed = {"format_version": FORMAT, "sha256": _seal(content), "content": content}
                (draft / _MANIFEST).write_text(json.dumps(sealed) + "\n", encoding="utf-8")
                _sync([draft / _SHARED, draft / _MANIFEST, *(d for d, _, _ in os.walk(draft))])
                self._commit(draft, final)
        self.adopt(final)

    def _commit(self, draft: Path, final: Path) -> None:
        """Renames only, so that a kill at any point leaves whole checkpoints of a single run."""
        self._folder.mkdir(exist_ok=True)
        trash = self._results.path(".trash")
        trash.mkdir(exist_ok=True)
        for folder in checkpoints_in(self._results.folder):
            if folder == self.last:
                continue
            parts = checkpoint_parts(folder)
            if len(parts) == len(os.listdir(folder)):
                folder.rename(trash / folder.name)
            else:  # the user has put files there, and they stay
                for part in parts:
                    part.rename(trash / f"{folder.name}-{part.name}")
        if final.exists():  # with only the user's files in it; the manifest comes last
            for part in reversed(checkpoint_parts(draft)):
                part.rename(final / part.name)
        else:
            draft.rename(final)
        if self._results.fills_in_place:
            append(self._results.folder, [["checkpoint"]])
        _sync([self._folder, self._results.folder])
        shutil.rmtree(trash, ignore_errors=True)


def _write_part(
    path: Path, distributed: Mapping[str, tuple[Box, Array]]
) -> tuple[dict[str, list[int]], str]:
    """Returns each array's offset and box, and the file's checksum."""
    boxes, checksum = {}, hashlib.sha256()
    with open(path, "wb") as file:
        for name, (box, values) in distributed.items():
            if values.shape[:2] != box.shape:
                raise ValueError(f"{name} is {values.shape}, but its box is {box.shape}")
            boxes[name] = [file.tell(), *box]
            raw = _bytes(np.ascontiguousarray(values))
            checksum.update(raw)
            file.write(raw)
    return boxes, checksum.hexdigest()


def _verified(world: World, folder: Path) -> Checkpoint:
    """The ranks share the work of the checksums."""
    checkpoint = Checkpoint(folder, world.on_root(lambda: _manifest(folder)))
    with world.together():
        for name, expected in list(checkpoint.checksums.items())[world.rank :: world.size]:
            try:
                if digest(folder / name) != expected:
                    raise _Damaged(f"{name} fails its checksum")
            except OSError as error:
                raise _Damaged(f"{name}: {error.strerror}") from None
    return checkpoint


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        sealed = json.loads((folder / _MANIFEST).read_bytes())
        later, sound = (
            sealed["format_version"] > FORMAT,
            sealed["sha256"] == _seal(sealed["content"]),
        )
    except OSError as error:
        raise _Damaged(f"{_MANIFEST}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise _Damaged(f"{_MANIFEST} cannot be parsed") from None
    if later:
        raise InputError(
            f"{folder}: has format {sealed['format_version']}, which a later hpcda wrote. Upgrade "
            "hpcda to resume it."
        )
    if not sound:
        raise _Damaged(f"{_MANIFEST} fails its checksum")
    return sealed["content"]


def _seal(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _bytes(contiguous: Array) -> memoryview:
    return contiguous.reshape(-1).view(np.uint8).data


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source.resolve(), target)
    except OSError:  # some file systems have no hard links
        shutil.copyfile(source, target)


def _sync(paths: Iterable[Path | str]) -> None:
    """Wait until files and folders are on disk, where a failed node cannot take them with it."""
    for path in paths:
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        except OSError:
            if not os.path.isdir(path):  # not every file system can sync a folder
                raise
        finally:
            os.close(handle)
