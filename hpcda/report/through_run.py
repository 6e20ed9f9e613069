"""The section of maps through a run, from the files in fields/."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from hpcda.arrays import Floats
from hpcda.report.analysis import Analysed, analysed_names
from hpcda.report.content import Block, Heading, Plot
from hpcda.report.fields import Slices
from hpcda.report.folder import Folder
from hpcda.report.maps import Canvas, Panel

_VARIABLES, _TIMES, _AVERAGED = 6, 4, 120


def through_run(folder: Folder, files: list[str]) -> Iterator[Block]:
    """For each variable, the analysis and its increment at a few times, and their time means."""
    shown, averaged = (_evenly(files, most) for most in (_TIMES, _AVERAGED))
    with folder.open(files[-1]) as last:
        variables = [Analysed(last, n, folder.settings) for n in analysed_names(last)[:_VARIABLES]]
        if variables := [each for each in variables if each.slices.across]:
            yield Heading("Maps through the run")
        for variable in variables:
            twin = f"{variable.name}_truth" in last.variables
            title = "Analysis − truth" if twin else "Increment"
            panels, total = [], np.zeros(())
            for file in sorted({*shown, *averaged}):
                pair = _read(folder, file, variable, twin)
                if file in averaged:
                    total = total + pair / len(averaged)
                if file in shown:
                    panels += _panels(pair, title, _date(file), variable.units, title)
            panels += _panels(total, title, "time mean", variable.units, "")
            figure, notes = Canvas(variable.slices).draw(panels)
            figure.suptitle(variable.heading, fontweight="bold")
            some = f" of {len(files)}" * (len(files) > len(averaged))
            caption = (
                f"{variable.name} through the run. The time mean is over {len(averaged)}{some} "
                f"analyses; where {'the error' if twin else 'the increment'} keeps its sign, the "
                "model or the observations are biased."
            )
            yield Plot(f"run {variable.name}", figure, caption + notes)


def _read(folder: Folder, file: str, variable: Analysed, twin: bool) -> Floats:
    """The analysis mean, and its error or else its increment."""
    with folder.open(file) as dataset:
        slices: Slices = variable.slices.within(dataset)
        at = {variable.vertical: variable.level}
        mean, other = (
            slices.read(f"{variable.name}_{suffix}", at)
            for suffix in ("mean", "truth" if twin else "increment")
        )
    return np.stack([mean, mean - other if twin else other])


def _panels(pair: Floats, title: str, when: str, units: str, scale: str) -> list[Panel]:
    return [
        Panel(f"Analysis, {when}", pair[0], "value", units, scale and "Analysis"),
        Panel(f"{title}, {when}", pair[1], "signed", units, scale),
    ]


def _evenly(files: list[str], most: int) -> list[str]:
    return [files[n] for n in np.unique(np.linspace(0, len(files) - 1, most).round().astype(int))]


def _date(file: str) -> str:
    day, _, time = PurePath(file).stem.partition("T")
    return f"{day[:-4]}-{day[-4:-2]}-{day[-2:]} {time[:2]}:{time[2:4]}"
