"""The runs that a search has finished, kept in the output folder so that it can resume.

The first line of the file records the settings and the inputs; each further line is one run.
A resumed search is played again from its start, and finds these runs already done.
"""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcda.config.document import Config
from hpcda.experiment import changes
from hpcda.io.output import writing
from hpcda.io.results.earlier import checkpoints_in
from hpcda.io.results.folder import Results
from hpcda.tuning.trial import Trial

#: The parameters' values and the seed.
Key = tuple[tuple[float, ...], int]

_FOLDER, _VERSION = "search", 1


class Journal:
    """The finished runs. Every rank has them in ``trials``; rank 0 writes the file. Collective."""

    def __init__(self, results: Results, config: Config, inputs: Iterable[Path]) -> None:
        self._world, self.path = results.world, results.folder / _FOLDER / "runs.jsonl"
        self.trials: dict[Key, Trial] = {}
        record: dict[str, Any] = {
            "version": _VERSION,
            "settings": config.resolved(),
            "folder": os.path.realpath(config.folder),
            "inputs": changes.fingerprints(self._world, inputs),
        }
        earlier = self._world.on_root(lambda: self._read(results)) if results.resume else None
        if earlier:
            if found := _differences(earlier[0], config, record["inputs"]):
                raise changes.refusal(results.folder, found)
            self.trials = earlier[1]
        results.claim([_FOLDER], afresh=not earlier)
        self._world.on_root(lambda: self._begin(record))

    def add(self, trials: Mapping[Key, Trial]) -> None:
        def append() -> None:
            with writing(self.path), self.path.open("a", encoding="utf-8") as file:
                file.write(_lines(trials))

        self.trials.update(trials)
        self._world.on_root(append)

    def _begin(self, record: Mapping[str, Any]) -> None:
        """Write the file anew, which drops a line that a kill has cut short."""
        draft = self.path.with_suffix(".new")
        with writing(self.path):
            self.path.parent.mkdir(exist_ok=True)
            draft.write_text(json.dumps(record) + "\n" + _lines(self.trials), encoding="utf-8")
            os.replace(draft, self.path)

    def _read(self, results: Results) -> tuple[dict[str, Any], dict[Key, Trial]] | None:
        if not self.path.exists():
            if results.held() or checkpoints_in(results.folder):
                raise changes.refusal(results.folder, ["it holds results that are not a search's"])
            return None
        try:
            record, *runs = map(json.loads, self.path.read_bytes().split(b"\n")[:-1])
            if record["version"] == _VERSION:
                return record, {(tuple(v), seed): Trial(*trial) for v, seed, *trial in runs}
        except (OSError, ValueError, TypeError, KeyError):
            pass
        raise changes.refusal(results.folder, [f"{self.path} is damaged, or from a later hpcda"])


def _lines(trials: Mapping[Key, Trial]) -> str:
    return "".join(json.dumps([*key, *trial]) + "\n" for key, trial in trials.items())


def _differences(record: dict[str, Any], config: Config, inputs: Mapping[str, str]) -> list[str]:
    """The changes that forbid resuming. A search may get longer, but its runs may not change."""
    before, now = record["settings"]["tune"], config.resolved()["tune"]
    for key in ("generations", "patience", "fresh_seeds"):
        if key in before and key in now:
            before[key] = max(before[key], now[key])
    moved = changes.moved(record, config, inputs)
    altered, new = changes.changed_inputs(moved, inputs)
    return [
        *changes.changed_settings(moved, config, lambda _: None),
        *changes.changed_length(moved, config),
        *altered,
        *(f"{path} is a new input" for path in new),
    ]
