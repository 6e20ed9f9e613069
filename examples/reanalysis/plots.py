"""Draw a run's last analysis as weather.png, and the errors of several runs as errors.png."""

import argparse
from pathlib import Path

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scores import TYPES, shared_rows

from hpcda.report.coastlines import coastlines


def draw_weather(run: Path, path: Path) -> None:
    """The jets, the temperature of the lower air, and where the soundings have fixed them."""
    last = max(run.glob("fields/*.nc"))
    fields, reports = xr.load_dataset(last), xr.load_dataset(run / "observations" / last.name)
    fields = fields.assign_coords(lon=(fields.lon + 180) % 360 - 180).sortby("lon")
    fields = fields.transpose(..., "lat", "lon")
    jet, middle, low = (fields.sel(sigma=each, method="nearest") for each in (0.2, 0.51, 0.85))
    sondes = reports.isel(observation=reports.level.notnull().values)
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 6.8), layout="constrained")

    speed = np.hypot(jet.u_mean, jet.v_mean)
    shade = top.contourf(jet.lon, jet.lat, speed, range(20, 81, 10), cmap="BuPu", extend="max")
    figure.colorbar(shade, label="m/s")
    warmth = low.t_mean - 273.15
    lines = top.contour(low.lon, low.lat, warmth, range(-30, 21, 10), colors="C3", linewidths=0.7)
    top.clabel(lines, fontsize=7)
    when = np.datetime_as_string(fields.time.values, "m").replace("T", " ")
    top.set_title(f"{when} UTC: wind at σ = 0.2, and temperature (°C) at σ = 0.85")

    spread = np.hypot(middle.u_spread, middle.v_spread)
    shade = bottom.contourf(low.lon, low.lat, spread, range(0, 17, 2), cmap="YlOrBr", extend="max")
    figure.colorbar(shade, label="m/s")
    bottom.plot((sondes.longitude + 180) % 360 - 180, sondes.latitude, "k.", markersize=3)
    bottom.set_title("The spread of the wind at σ = 0.51, and the radiosondes")

    for axes in (top, bottom):
        if (coasts := coastlines(360)) is not None:
            axes.plot(*coasts.T, color="0.35", linewidth=0.5)
        axes.set(xlim=(-180, 176), ylim=(-87, 87), xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def draw_errors(runs: list[Path], path: Path) -> None:
    """Each run's error through time, and what the first run expects its own to be."""
    groups = shared_rows(runs).groupby(["type", "run", "time"])
    scores = np.sqrt(groups[["error", "expected"]].mean())
    figure, panels = plt.subplots(2, 2, figsize=(8, 5), sharex=True, layout="constrained")
    for axes, name in zip(panels.flat, TYPES.values(), strict=True):
        for run in runs:
            axes.plot(scores.error[name, run.name], ".-", label=run.name)
        first = runs[0].name
        axes.plot(scores.expected[name, first], "C0:", label=f"expected by {first}")
        axes.set(ylabel=name, ylim=(0, None))
        axes.xaxis.set_major_locator(matplotlib.dates.DayLocator())
        axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b"))
    figure.suptitle("RMS error of the 12-hour forecast at withheld stations")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="output folders; the first is mapped")
    runs = parser.parse_args().runs
    draw_errors(runs, Path("errors.png"))
    draw_weather(runs[0], Path("weather.png"))


if __name__ == "__main__":
    main()
