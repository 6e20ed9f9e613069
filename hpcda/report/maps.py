"""Draw slices of fields: as maps on any grid, or as lines where the grid is one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from hpcda.arrays import Floats
from hpcda.report import coastlines
from hpcda.report.drawing import ANALYSIS, PRIOR, TRUTH, label, panels
from hpcda.report.fields import Axis, Slices

_MAPS = {"value": "viridis", "signed": "RdBu_r", "size": "magma_r", "share": "YlGnBu"}
_LINES = {"Prior": (PRIOR, "-"), "Truth": (TRUTH, ":")}
_MISSING = "#c8c8c8"
#: Keeps a coastline visible on the dark end of a colour map.
_HALO = withStroke(linewidth=1.1, foreground="white", alpha=0.5)
_PIXELS = 420


@dataclass(frozen=True)
class Panel:
    """Panels of one ``scale`` share their colours. A signed one is centred on zero."""

    title: str
    values: Floats
    kind: Literal["value", "signed", "size", "share"]
    units: str = ""
    scale: str = ""
    #: The furthest that a signed one's colours reach.
    within: float = np.inf


class Canvas:
    """A rectangular picture of a slice: each cell of it shows the slice's point ``index``."""

    def __init__(self, slices: Slices) -> None:
        self.slices = slices
        y, x = slices.y.values, slices.x.values
        self.is_line = len(slices.across) == 1 and min(len(np.unique(y)), len(np.unique(x))) == 1
        if self.is_line:
            return
        if slices.spherical:
            x = wrapped(x, western_edge(x))
        if y.shape[1:] == (1,) and x.shape[0] == 1:
            (self.y, rows), (self.x, columns) = (np.unique(a, return_index=True) for a in (y, x))
            self.index = rows[:, None] * x.size + columns
        else:
            self._resample(*(a.ravel() for a in np.broadcast_arrays(y, x)))

    def draw(self, shown: Sequence[Panel]) -> tuple[Any, str]:
        """The figure, and sentences that end its caption."""
        if self.is_line:
            return self._lines(shown), self.slices.thinning
        shape = proportions(self.y, self.x, self.slices.spherical)
        figure, grid = panels(len(shown), 2, 0.75 + 3.5 * shape)
        credit = ""
        for axes, panel in zip(grid, shown, strict=True):
            alike = [p.values for p in shown if p is panel or (p.scale and p.scale == panel.scale)]
            image = np.where(self.index < 0, np.nan, panel.values.ravel()[self.index])
            look, extend = colours(alike, panel.kind, panel.within)
            mesh = axes.pcolormesh(self.x, self.y, image, shading="nearest", **look)
            colour_bar(axes, mesh, _units(panel), extend)
            axes.set(title=label(panel.title), facecolor=_MISSING)
            credit = frame(axes, self.slices.y.label, self.slices.x.label, self.slices.spherical)
        grey = " Grey has no value." * any(
            np.isnan(p.values).any() or (self.index < 0).any() for p in shown
        )
        return figure, self.slices.thinning + grey + credit

    def _lines(self, shown: Sequence[Panel]) -> Any:
        along: Axis = max(self.slices.x, self.slices.y, key=lambda a: len(np.unique(a.values)))
        order = np.argsort(along.values)
        groups: dict[str, list[Panel]] = {}
        for panel in shown:
            groups.setdefault(panel.scale or panel.title, []).append(panel)
        figure, grid = panels(len(groups), 1 if len(groups) == 3 else 2, 2.7)
        for axes, group in zip(grid, groups.values(), strict=True):
            for panel in group:
                colour, line = _LINES.get(panel.title.split()[0], (ANALYSIS, "-"))
                if ", " in panel.title and len(group) > 1:  # one field at several times
                    colour = f"C{len(axes.lines)}"
                look = {"color": colour, "linestyle": line, "label": label(panel.title)}
                axes.plot(along.values[order], panel.values[order], **look)
            title = group[0].scale if len(group) > 1 else group[0].title
            axes.set(title=label(title), xlabel=along.label, ylabel=_units(group[0]))
            if len(group) > 1:
                axes.legend(frameon=True, edgecolor="none")
        return figure

    def _resample(self, y: Floats, x: Floats) -> None:
        """Take the nearest point, which no seam or fold of the grid can smear across the map."""
        from scipy.spatial import KDTree

        placed = np.flatnonzero(np.isfinite(y + x))
        y, x = y[placed], x[placed]
        height = round(_PIXELS * proportions(y, x, self.slices.spherical))
        self.y, self.x = (
            np.linspace(a.min(), a.max() + (not np.ptp(a)), n)
            for a, n in ((y, height), (x, _PIXELS))
        )
        points = self._positions(y, x)
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        # A point colours what lies within about one grid spacing of it.
        reach = 0.75 * tree.query(points, [min(9, len(points))])[0][:, 0]
        reach = np.maximum(reach, np.median(reach))
        cells = self._positions(*np.broadcast_arrays(self.y[:, None], self.x))
        distance, nearest = tree.query(cells, distance_upper_bound=reach.max())
        nearest = np.minimum(nearest, len(points) - 1)
        self.index = np.where(distance <= reach[nearest], placed[nearest], -1)

    def _positions(self, y: Floats, x: Floats) -> Floats:
        if not self.slices.spherical:
            return np.stack([y, x], axis=-1)
        y, x = np.radians(y), np.radians(x)
        return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=-1)


def western_edge(longitudes: Floats) -> float:
    """Where to cut the globe: in the widest stretch without data, or else at the date line."""
    places = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    gaps = np.diff(places, append=places[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] < 31:
        return -180.0
    first = (places[(widest + 1) % len(places)] + 180) % 360 - 180
    return float(first - gaps[widest] / 2)


def wrapped(longitudes: Floats, west: float) -> Floats:
    return (longitudes - west) % 360 + west


def proportions(y: Floats, x: Floats, spherical: bool) -> float:
    """Height over width of a map of these points, kept within what suits a page."""
    width = np.ptp(x) * (_narrowing(y.min(), y.max()) if spherical else 1)
    return float(np.clip(np.ptp(y) / width, 0.4, 1.1)) if width else 1.0


def colours(
    arrays: Sequence[Floats], kind: str, within: float = np.inf
) -> tuple[dict[str, Any], str]:
    """Colours in round steps, and the ends of their bar that a few extreme values go past."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    some = values[values != 0] if kind != "value" else values
    low, high = np.percentile(some, [0.2, 99.8]) if some.size else (0.0, 1.0)
    if kind == "signed":
        high = min(max(-low, high), within)
        low = -high
    elif kind != "value":
        low, high = 0.0, max(high, 0.0) or 1.0
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) or 1) / 100, high + (abs(high) or 1) / 100
    locator = MaxNLocator(20, steps=[1, 2, 2.5, 5, 10], symmetric=kind == "signed")
    edges = _edges(locator, low, high)
    if kind == "signed":  # zero in the middle of the white step, so that no change is no colour
        half = (edges[1] - edges[0]) / 2
        edges = np.append(edges - half, edges[-1] + half)
    if kind in ("signed", "size") and some.size and np.percentile(np.abs(some), 90) < high / 20:
        # A few hot spots, as of emissions, would leave all else one colour.
        steps = np.outer(10.0 ** (np.floor(np.log10(high)) + np.arange(-3, 2)), [1, 2, 5]).ravel()
        steps = steps[steps < high][-9:]
        edges = np.append(-steps[::-1] if kind == "signed" else 0, steps)
    under, over = (values < edges[0]).any(), (values > edges[-1]).any()
    palette = matplotlib.colormaps[_MAPS[kind]].resampled(len(edges) - 1)
    look = {"cmap": palette, "norm": BoundaryNorm(edges, palette.N)}
    return look, ("neither", "min", "max", "both")[under + 2 * over]


def colour_bar(axes: Any, image: Any, units: str, extend: str) -> None:
    edges = image.norm.boundaries
    ticks = _edges(MaxNLocator(6, steps=[1, 2, 5, 10]), edges[0], edges[-1])
    if np.ptp(np.diff(edges)) > np.diff(edges).min():  # steps of 1, 2 and 5
        ticks = edges[np.isclose(np.log10(np.abs(edges) + (edges == 0)).round(6) % 1, 0)]
    bar = axes.figure.colorbar(image, ax=axes, label=units, extend=extend, pad=0.02, aspect=18)
    slack = 1e-6 * (edges[-1] - edges[0])
    ticks = ticks[(ticks >= edges[0] - slack) & (ticks <= edges[-1] + slack)]
    bar.set_ticks(ticks, labels=[f"{tick if abs(tick) > slack else 0:.7g}" for tick in ticks])
    bar.minorticks_off()


def frame(axes: Any, y_label: str, x_label: str, spherical: bool) -> str:
    """Label a drawn map, and on the sphere add coastlines. Returns their credit, if any."""
    axes.spines[:].set_visible(True)
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    if spherical:
        south, north = max(south, -90), min(north, 90)
        excess = max(east - west - 360, 0) / 2
        west, east = west + excess, east - excess
    stretch = 1 / _narrowing(south, north) if spherical else 1
    axes.set(xlim=(west, east), ylim=(south, north))
    if 0.25 < stretch * (north - south) / (east - west) < 2.5:
        axes.set_aspect(stretch)
    if not spherical:
        axes.set(xlabel=x_label, ylabel=y_label)
        return ""
    for axis, ways in ((axes.xaxis, "WE"), (axes.yaxis, "SN")):
        steps = [1, 2, 3, 6, 10] if np.ptp(axis.get_view_interval()) > 100 else [1, 2, 5, 10]
        axis.set_major_locator(MaxNLocator(7, steps=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _, w=ways: _degrees(value, w)))
    lines = coastlines.coastlines(max(east - west, north - south))
    if lines is not None:
        for turn in (-360, 0, 360):
            if west < turn + 180 and east > turn - 180:
                axes.plot(
                    lines[:, 0] + turn,
                    lines[:, 1],
                    color="#222222",
                    linewidth=0.5,
                    path_effects=[_HALO],
                )
    return "" if lines is None else f" {coastlines.CREDIT}"


def _units(panel: Panel) -> str:
    return "dimensionless" if panel.units == "1" else label(panel.units)


def _edges(locator: Any, low: float, high: float) -> Floats:
    """Round numbers that span a range, however small: a locator takes 1e-14 for nothing."""
    unit = 10 ** np.floor(np.log10(high - low))
    return np.asarray(locator.tick_values(low / unit, high / unit)) * unit


def _narrowing(south: float, north: float) -> float:
    return max(float(np.cos(np.radians((south + north) / 2))), 0.3)


def _degrees(value: float, ways: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{ways[int(value > 0)] if abs(value) not in (0, 180) else ''}"
