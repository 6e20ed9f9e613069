"""An invented observing network, for a twin experiment on files."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcda.arrays import Floats
from hpcda.grids.protocol import Grid
from hpcda.io.clock import Clock, parse_duration
from hpcda.io.output import writing
from hpcda.io.providers.records import MOST_OBSERVATIONS
from hpcda.observations.table import Target
from hpcda.parallel.world import World
from hpcda.schema import SettingError, setting


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """``[observations.network]``"""

    stride: int | None = setting(
        "Put a station at every so many grid points, along each horizontal axis.", None, at_least=1
    )
    positions: tuple[tuple[float, ...], ...] = setting(
        "In place of `stride`: the stations, each as [latitude, longitude], as [y, x] on a plane, "
        "or as one number on a line.",
        (),
    )
    levels: tuple[float, ...] = setting(
        "The levels that each station observes, in the table's `level_units` and `level_kind`, "
        "or else in the model's own terms.",
        (),
    )
    every: str | None = setting(
        'The time between reports, such as "6h". Default: one at the end of each window.', None
    )

    def __post_init__(self) -> None:
        if bool(self.stride) == bool(self.positions):
            raise SettingError(
                "stride", "or `positions` must say where the stations are. Give one."
            )
        if self.every is not None:
            try:
                parse_duration(self.every)
            except ValueError as error:
                raise SettingError("every", str(error)) from None


def write_network(
    world: World, path: Path, own: NetworkSettings, grid: Grid, target: Target, clock: Clock
) -> None:
    """Write a table of the network's places and times, whose values are zero. Collective."""
    names = ("latitude", "longitude") if target.spherical else ("y", "x")
    axes = [n for n, name in enumerate((target.y_name, target.x_name)) if name]
    places = _stations(own, grid, axes, [names[n] for n in axes])
    span = round(clock.end(clock.cycles - 1) - clock.start)
    every = parse_duration(own.every) if own.every else round(clock.steps * clock.step)
    rows = len(places) * max(len(own.levels), 1) * (span // every)
    if not 0 < rows <= MOST_OBSERVATIONS:
        raise SettingError(
            "observations.network",
            f"makes {rows:,} observations in this run, and must make from 1 to "
            f"{MOST_OBSERVATIONS:,}. Change `every` or `stride`.",
        )

    def write() -> None:
        header = [*(names[n] for n in axes), *["level"] * bool(own.levels), "value", "time"]
        sites = itertools.product(places.tolist(), [[each] for each in own.levels] or [[]])
        cells = [",".join(map(repr, [*place, *level, 0])) for place, level in sites]
        with writing(path):
            path.parent.mkdir()
        with writing(path), path.open("w") as file:
            file.write(",".join(header) + "\n")
            for seconds in range(every, span + 1, every):
                end = f",{clock.date(clock.start + seconds).isoformat()}\n"
                file.write(end.join(cells) + end)

    world.on_root(write)


def _stations(own: NetworkSettings, grid: Grid, axes: list[int], names: list[str]) -> Floats:
    if own.stride:
        y, x = (np.arange(0, length, own.stride) for length in grid.shape)
        return np.column_stack(grid.coordinates((y[:, None] * grid.shape[1] + x).ravel()))[:, axes]
    if any(len(each) != len(axes) for each in own.positions):
        problem = f"must give each station as [{', '.join(names)}] on this grid."
        raise SettingError("observations.network.positions", problem)
    return np.array(own.positions)
