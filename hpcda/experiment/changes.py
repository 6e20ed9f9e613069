"""Whether ``--resume`` continues the run in the output folder, or would mix it with another."""

import json
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hpcda.config.document import Config
from hpcda.errors import InputError
from hpcda.io.results.checkpoints import digest
from hpcda.io.results.folder import SUMMARY, Results, checkpoints_in
from hpcda.parallel.world import World
from hpcda.schema import flatten

#: Settings that only say when the run ends. They may change, if it gets no shorter.
LENGTHS = ("twin.steps", "cycling.end", "flux.windows")
#: Settings that change no result.
FREE = (
    *("format_version", "checkpoint.every"),
    *("model.time_limit", "model.retries", "model.launcher"),
)

_NAMED = 5

#: What is known of a run: ``settings`` (resolved), and if known the configuration's ``folder``,
#: ``inputs`` (checksums by path) and ``cycles``.
Record = Mapping[str, Any]


def fingerprints(world: World, paths: Iterable[Path]) -> dict[str, str]:
    """The checksum of each file that exists. The ranks share the reading. Collective."""
    own = {}
    with world.together():
        for path in sorted({path.absolute() for path in paths})[world.rank :: world.size]:
            try:
                if path.is_file():
                    own[str(path)] = digest(path)
            except OSError as error:
                raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    return dict(sorted(item for share in world.collect(own) for item in share.items()))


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


def protect_finished(config: Config, results: Results) -> None:
    """For a command with no checkpoints, where ``--resume`` may only repeat the same work."""
    if results.world.on_root(lambda: checkpoints_in(results.folder)):
        raise refusal(results.folder, ["it holds the checkpoints of a cycling run"])
    record = finished(results)
    if record and (changes := _changed(record, config, FREE)):
        raise refusal(results.folder, changes)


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
    """A phrase for each setting that differs. ``resolve`` takes a configuration's sections."""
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


def refusal(folder: Path, changes: list[str]) -> InputError:
    more = f"; and {len(changes) - _NAMED} more" if len(changes) > _NAMED else ""
    return InputError(
        f"{folder}: cannot be resumed, since {'; '.join(changes[:_NAMED])}{more}. A resumed run "
        "may only get longer. Undo the change, choose another --output, or add --overwrite in "
        "place of --resume to start afresh."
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
