"""What the scripts share. Those that tune run alone or under mpirun, and resume in --output."""

import argparse
import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from hpcda.cli.main import main
from hpcda.config.document import Config
from hpcda.examples import examples


def options(description: str | None, output: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path(output), help="where the searches go")
    return parser


def example(name: str, changes: dict[str, Any]) -> Config:
    return Config(Path(f"{name}.toml"), tomllib.loads(examples()[name]), changes)


def tune(world: Any, name: str, changes: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The summary of `hpcda tune` on a bundled example, with changes by dotted key."""
    path = folder.parent / f"{name}.toml"

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(examples()[name])

    world.on_root(write)
    words = ["tune", str(path), "--output", str(folder), "--resume", "--quiet"]
    for key, value in changes.items():
        text = "" if value is None else tomli_w.dumps({"v": value}).removeprefix("v = ")
        words += ["--set", f"{key}={text}"]
    if status := main(words):
        raise SystemExit(status)
    return world.on_root(lambda: json.loads((folder / "summary.json").read_text()))


def row(world: Any, cells: Sequence[object], head: bool = False) -> None:
    """Print a row of a Markdown table."""
    if world.is_root:
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        if head:
            print("|---" * len(cells) + "|")


def figure(value: float | None) -> str:
    return "diverged" if value is None else f"{value:.3f}"
