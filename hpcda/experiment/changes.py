"""Whether ``--resume`` continues the run in the output folder, or would mix it with another."""

import hashlib
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.io.results.checkpoints import Store, digest
from hpcda.io.results.earlier import checkpoints_in
from hpcda.io.results.folder import Results
from hpcda.io.results.released import SUMMARY
from hpcda.parallel.world import World
from hpcda.schema import flatten, fold

#: Settings that only say when the run ends. They may change, if it gets no shorter.
LENGTHS = ("twin.steps", "cycling.end", "flux.windows")
#: Settings that change no result.
FREE = (
    *("format_version", "checkpoint.every", "output.members"),
    *("model.time_limit", "model.retries", "model.launcher"),
)

_NAMED = 5
#: The bytes of the largest file that a quick fingerprint reads.
_SMALL = 1 << 20

#: What is known of a run: ``settings`` (resolved), and if known the configuration's ``folder``,
#: ``inputs`` (checksums by path) and ``cycles``.
Record = Mapping[str, Any]


def fingerprints(world: World, paths: Iterable[Path], quick: bool = False) -> dict[str, str]:
    """The checksum of each input that exists. The ranks share the reading. Collective.

    An input may be a folder, as a Zarr store is. With ``quick``, the size and date of a large file
    stand in for its content, so a copy of it counts as changed.
    """
    own = {}
    with world.together():
        for path in sorted({path.absolute() for path in paths})[world.rank :: world.size]:
            try:
                if path.is_file() or path.is_dir():
                    own[str(path)] = _fingerprint(path, quick)
            except OSError as error:
                raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    return dict(sorted(item for share in world.collect(own) for item in share.items()))


def _fingerprint(path: Path, quick: bool) -> str:
    if path.is_dir():
        files = sorted(each for each in path.rglob("*") if each.is_file())
        # A store can have very many small files, so a quick look reads none of them.
        listing = [
            (str(f.relative_to(path)), _size_and_date(f) if quick else digest(f)) for f in files
        ]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    return _size_and_date(path) if quick and path.stat().st_size > _SMALL else digest(path)


def _size_and_date(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} bytes, modified at {status.st_mtime_ns} ns"


def finished(results: Results) -> Record | None:
    """The record of the finished results in the folder, if it has any. Collective."""

    def read() -> Record | None:
        folder = results.folder
        if not results.held():
            return None
        try:
            summary = json.loads((folder / SUMMARY).read_bytes())
            settings = tomllib.loads((folder / "config.toml").read_text(encoding="utf-8"))
            return {"settings": settings} | {
                key: summary[key] for key in ("inputs", "cycles") if key in summary
            }
        except (OSError, ValueError, TypeError):
            raise refusal(folder, ["its results have no readable summary and settings"]) from None

    return results.world.on_root(read)


def protect_finished(config: Config, results: Results, inputs: Mapping[str, str] | None) -> None:
    """Let ``--resume`` only repeat the same work, for a command with no checkpoints. Collective.

    ``inputs`` are the fingerprints of the input files, unless the command compares them itself.
    """
    if results.world.on_root(lambda: checkpoints_in(results.folder)):
        raise refusal(results.folder, ["it holds the checkpoints of a cycling run"])
    record = finished(results)
    if record is None:
        return
    # A setting that the record lacks is one of a later release, unless the user has given it.
    given = {fold(key) for key in (*flatten(config.original), *config.changes)}
    given |= {re.sub(r"^(\w+)\.", r"\1.0.", key) for key in given}  # a single [[table]]
    defaults = {key for key in _added(record, config) if key not in given}
    changes = _changed(record, config, (*FREE, *defaults))
    if inputs is not None and "inputs" in record:
        altered, new = changed_inputs(record, inputs)
        changes += [*altered, *(f"{path} is a new input" for path in new)]
    elif inputs is not None:
        changes += results.world.on_root(lambda: _newer(inputs, results.folder / SUMMARY))
    if changes:
        raise refusal(results.folder, changes, "--resume may only repeat the same work")


def _newer(inputs: Iterable[str], summary: Path) -> list[str]:
    """A phrase for each input that is newer than ``summary``.

    This serves the single analyses of release 0.1.0, whose records have no fingerprints.
    """
    written = summary.stat().st_mtime_ns
    return [f"{path} has changed" for path in inputs if os.stat(path).st_mtime_ns > written]


def require_same_run(
    config: Config, results: Results, inputs: Mapping[str, str], resolve: Callable[[Config], object]
) -> None:
    """Raise if a changed setting or input forbids resuming, without starting the run. Collective.

    Only the run itself can tell whether it has become shorter, or may take new inputs.
    """
    checkpoint = Store(results).newest()
    record = moved(checkpoint.facts, config, inputs) if checkpoint else finished(results)
    if record is None:
        return
    shared = {path: each for path, each in record.get("inputs", {}).items() if path in inputs}
    found = (
        changed_settings(record, config, resolve) + changed_inputs({"inputs": shared}, inputs)[0]
    )
    if found:
        raise refusal(results.folder, found)


def moved(record: Record, config: Config, inputs: Mapping[str, str]) -> Record:
    """``record`` with its paths as they are now, if the case has moved along with its inputs."""
    other = _relocated(record, f"{record['folder']}/", f"{os.path.realpath(config.folder)}/")
    return min(
        (record, other),
        key=lambda each: len(_changed(each, config, ())) + len(changed_inputs(each, inputs)[0]),
    )


def changed_settings(
    record: Record, config: Config, resolve: Callable[[Config], object]
) -> list[str]:
    """A phrase for each setting that differs from the record.

    ``resolve`` must read every section of a configuration, which fills in its defaults.
    """
    free = (*FREE, *LENGTHS)
    changes = _changed(record, config, free)
    if changes and not _changed(record, config, (*free, *_added(record, config))):
        # Either the user has added them, or a later release has: see what they default to.
        old = Config(config.path, record["settings"])
        resolve(old)
        return _changed({"settings": old.resolved()}, config, free)
    return changes


def changed_inputs(record: Record, inputs: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """A phrase for each input that has changed or gone, and the paths of the new ones."""
    before = record.get("inputs", inputs)
    changes = [
        f"{path} {'has changed' if path in inputs else 'is no longer an input'}"
        for path, checksum in before.items()
        if inputs.get(path) != checksum
    ]
    return changes, [path for path in inputs if path not in before]


def changed_length(record: Record, config: Config) -> list[str]:
    """A phrase for each of ``LENGTHS`` that differs."""
    return [change for change in _changed(record, config, ()) if change.startswith(LENGTHS)]


def refusal(
    folder: Path, changes: list[str], rule: str = "A resumed run may only get longer"
) -> InputError:
    """The error that names the ``changes`` which forbid resuming in ``folder``."""
    more = f"; and {len(changes) - _NAMED} more" if len(changes) > _NAMED else ""
    return InputError(
        f"{folder}: cannot be resumed, since {'; '.join(changes[:_NAMED])}{more}. {rule}. Undo "
        "the change, choose another --output, or add --overwrite in place of --resume to start "
        "afresh."
    )


def _changed(record: Record, config: Config, free: Iterable[str]) -> list[str]:
    old, new = _flat(record["settings"]), _flat(config.resolved())
    return [
        f"{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"
        for key in {**old, **new}
        if key not in free and old.get(key) != new.get(key)
    ]


def _added(record: Record, config: Config) -> set[str]:
    return _flat(config.resolved()).keys() - _flat(record["settings"]).keys()


def _flat(settings: Mapping[str, Any]) -> dict[str, str]:
    show = partial(json.dumps, ensure_ascii=False, default=str)
    return {key: show(value) for key, value in flatten(settings).items()}


def _relocated(value: Any, old: str, new: str) -> Any:
    if isinstance(value, Mapping):
        return {_relocated(k, old, new): _relocated(item, old, new) for k, item in value.items()}
    if isinstance(value, list):
        return [_relocated(item, old, new) for item in value]
    return new + value[len(old) :] if isinstance(value, str) and value.startswith(old) else value
