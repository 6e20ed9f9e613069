"""The section on analysis.nc: each variable's prior, increment and spread."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcda.io.attributes import text
from hpcda.report import drawing
from hpcda.report.content import Block, Heading, Plot, Table
from hpcda.report.drawing import ANALYSIS, PRIOR, THIRD, label, panels
from hpcda.report.fields import Slices
from hpcda.report.folder import Folder, rms
from hpcda.report.maps import Canvas, Panel

_VARIABLES, _LEVELS, _POINTS_A_LEVEL = 12, 150, 20_000
_SIZES = {
    "prior_spread": ("prior spread", PRIOR),
    "spread": ("analysis spread", ANALYSIS),
    "increment": ("increment", THIRD),
}


def fields(folder: Folder, file: str) -> Iterator[Block]:
    yield Heading("Prior, increment and spread")
    if folder.command == "run":
        yield f"At the latest analysis that the run kept, {file}."
    rows = []
    with folder.open(file) as dataset:
        names = analysed_names(dataset)
        for number, name in enumerate(names):
            variable = Analysed(dataset, name, folder.settings)
            rows.append([name, variable.units, *(float(rms(v)) for v in variable.sizes.values())])
            if number < _VARIABLES:
                yield from variable.maps()
                yield from variable.profile()
    undrawn = f" Only the first {_VARIABLES} variables are drawn." * (len(names) > _VARIABLES)
    yield Table(
        "RMS over the grid points of all levels, not weighted by area, and from a regular sample "
        f"of a large field.{undrawn}",
        ["variable", "units", *(title for title, _ in _SIZES.values())],
        rows,
    )


def analysed_names(dataset: Any) -> list[str]:
    stored = dataset.variables
    stems = [name.removesuffix("_increment") for name in stored if name.endswith("_increment")]
    return [stem for stem in stems if f"{stem}_prior_mean" in stored]


class Analysed:
    """One variable. Without levels, its times are profiled in their place."""

    def __init__(self, dataset: Any, name: str, settings: dict[str, Any]) -> None:
        stored = dataset[f"{name}_increment"]
        self.name, self.units = name, text(stored, "units")
        self.title = text(stored, "long_name").rpartition(": ")[0] or name
        self.slices = slices = Slices(dataset, stored, settings)
        layers = [each for each in slices.others if not slices.is_time(each)] or list(slices.others)
        self.vertical = max(layers, key=lambda each: slices.others[each], default="")
        count = slices.others.get(self.vertical, 1)
        self.levels = np.arange(0, count, -(-count // _LEVELS))
        step = slices.step_for(_POINTS_A_LEVEL) if count > 1 else None
        #: The RMS on each of ``levels``.
        self.sizes = {
            suffix: np.array([rms(self._read(suffix, level, step)) for level in self.levels])
            for suffix in _SIZES
        }
        #: The one that maps show.
        self.level = int(self.levels[np.nan_to_num(self.sizes["increment"]).argmax()])

    @property
    def heading(self) -> str:
        heading = label(self.title, length=60)
        if not self.vertical:
            return heading
        axis = self.slices.along(self.vertical)
        place = f"{axis.values[self.level]:.6g}"
        if axis.units in ("", "1", "index"):
            return f"{heading} at {label(axis.name)} {place}"
        return f"{heading} at {place} {label(axis.units)}"

    def maps(self) -> Iterator[Block]:
        if not self.slices.across:
            return
        level = self.level
        shown = [
            Panel("Prior mean", self._read("prior_mean", level), "value", self.units),
            Panel("Increment", self._read("increment", level), "signed", self.units),
        ]
        if np.nan_to_num(self.sizes["prior_spread"]).any():
            shown += [
                Panel(title, self._read(suffix, level), "size", self.units, "Spread")
                for title, suffix in (
                    ("Prior spread", "prior_spread"),
                    ("Analysis spread", "spread"),
                )
            ]
        figure, notes = Canvas(self.slices).draw(shown)
        why = " on the level where its increment is largest" * bool(self.vertical)
        for other in self.slices.others:
            why += f", at the first {other}" * (other != self.vertical)
        figure.suptitle(self.heading, fontweight="bold")
        caption = f"{self.name}{why}. The increment is the analysis mean minus the prior mean."
        yield Plot(f"field {self.name}", figure, caption + notes)

    def profile(self) -> Iterator[Block]:
        if len(self.levels) < (3 if self.slices.across else 2):
            return
        axis = self.slices.along(self.vertical)
        heights = axis.values[self.levels]
        order, marker = np.argsort(heights), "." if len(heights) <= 40 else None
        figure, (axes,) = panels(1, height=3.6)
        for suffix, (title, colour) in _SIZES.items():
            sizes = self.sizes[suffix][order]
            axes.plot(sizes, heights[order], marker=marker, color=colour, label=title)
        axes.set(title=label(self.title), xlabel=label("RMS", self.units), ylabel=axis.label)
        axes.set_xlim(left=0)
        axes.yaxis.set_inverted(self.slices.points_down(self.vertical))
        drawing.legend(figure)
        yield Plot(f"profile {self.name}", figure, f"{self.name}: the RMS on each level.")

    def _read(self, suffix: str, level: int, step: int | None = None) -> Any:
        return self.slices.read(f"{self.name}_{suffix}", {self.vertical: int(level)}, step)
