"""The figures' common look. No window is opened, and pyplot is never used."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from hpcda.arrays import Floats
from hpcda.report import fonts
from hpcda.report.folder import mean

#: Okabe and Ito's colours, which stay apart in the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
ANALYSIS, PRIOR, THIRD = COLOURS[:3]
TRUTH, GREY = COLOURS[6:]
WIDTH = 10.0
#: The most points in a line; a longer series is averaged over stretches.
POINTS = 250

_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.prop_cycle": cycler(color=COLOURS),
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.3,
}


@contextmanager
def style() -> Iterator[None]:
    """Make and save figures inside this block, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(count: int, columns: int = 2, height: float = 3.2) -> tuple[Figure, list[Any]]:
    """A figure of the page's width, with ``count`` axes in rows ``height`` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, rows * height), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def png(figure: Figure) -> bytes:
    """The figure as a PNG file, with the fonts that the names in it need."""
    if len(fonts.families) > 1:
        for text in figure.findobj(Text):
            text.set_fontfamily(fonts.families)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()


def label(name: object, units: str = "", length: int = 44) -> str:
    """A name from a user's file, on one short line, with its units."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    text = fonts.drawable(text)
    if len(text) > length:
        text = f"{text[: length // 2]}…{text[1 - length // 2 :]}"
    if text.startswith("_"):  # a legend would leave it out
        text = " " + text
    return f"{text} ({label(units, length=24)})" if units not in ("", "1") else text


def stretch(length: int) -> int:
    """How many values of a series are averaged into one point of its line."""
    return max(1, math.ceil(length / POINTS))


def series(axes: Any, x: Floats, values: Floats, name: str, **look: Any) -> None:
    """Plot a series, averaged over stretches of equal length so that its noise looks even."""
    each = stretch(len(x))
    padded = (np.append(a, np.full(-len(x) % each, np.nan)) for a in (x, values))
    x, values = (mean(array.reshape(-1, each), axis=1) for array in padded)
    marker = "." if len(x) <= 40 or np.isnan(values).mean() > 0.3 else None
    axes.plot(x, values, marker=marker, label=name, **look)


def legend(figure: Any) -> None:
    """One legend, under the panels, where it hides no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    if entries:
        columns = max(1, min(len(entries), 150 // (max(map(len, entries)) + 8)))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def whole_numbers(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def sizes(axes: Any, values: Any) -> None:
    """A y axis for positive ``values``: from zero, or logarithmic if they differ twentyfold."""
    values = np.asarray(values, np.float64)
    values = values[np.isfinite(values) & (values > 0)]
    if not values.size or values.max() < 20 * values.min():
        axes.set_ylim(0, 1.1 * values.max() if values.size else 1)
        return
    logarithmic(axes, "y", values)


def logarithmic(axes: Any, along: str, values: Floats) -> None:
    """Make the x or the y axis logarithmic, for positive ``values``."""
    axes.set(**{f"{along}scale": "log"})
    axis = getattr(axes, f"{along}axis")
    if values.max() < (1000 if along == "y" else 30) * values.min():
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    # Matplotlib's own logarithmic labels are formulas, which are switched off.
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
