"""What all the pictures share: figures, colours, labels and axes. They need the extra `plot`."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from talglm.errors import import_extra, printable

INK = "#1f5fa8"  # for what the model says
FAINT = "#999999"  # for lines of reference
SIZE = (7.5, 3.6)  # of a figure, in inches
MOST_LABELS = 40  # that can be read along one axis

_FEW_LABELS = 10  # that are shown of more than `MOST_LABELS`
_TICK_LENGTH = 20  # characters of one label
_TICK_CHARACTERS = 44  # that fit side by side under a panel
_MOST_SLANTED = 12  # labels; more stand upright
_MOST_SMALL = 20  # labels; more get a still smaller font
_LONG_FRACTION = re.compile(r"[0-9]+\.[0-9]{7,}")


def new_figure(**options: Any) -> Any:
    """Return a figure that pyplot manages, so that a notebook or `pyplot.show()` displays it."""
    return import_extra("matplotlib.pyplot", "plot").figure(**options)


def detached_figure(**options: Any) -> Any:
    """Return a figure that pyplot does not know of, and so opens no window."""
    return import_extra("matplotlib.figure", "plot").Figure(**options)


def new_axes(make_figure: Callable[..., Any] = new_figure, size: tuple[float, float] = SIZE) -> Any:
    """Return the only axes of a new figure."""
    return make_figure(figsize=size, layout="constrained").subplots()


def shortened(text: str, most: int = 42) -> str:
    """Return the text as a label, with its middle left out if it has more than `most` characters."""
    text = printable(text)
    if len(text) > most:
        half = most // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")  # matplotlib takes dollars for mathematics


def tidy(axes: Any, grid: str) -> Any:
    """Give the axes the style of all the pictures, and return them. `grid` is "x", "y" or "both"."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="#e8e8e8")
    axes.set_axisbelow(True)
    ticks = axes.xaxis.get_major_locator()
    if isinstance(ticks, import_extra("matplotlib.ticker", "plot").AutoLocator):
        ticks.set_params(steps=[1, 2, 5, 10])
    return axes


def set_ratio_axis(axes: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers as its labels.

    Half and twice are then equally far from one.
    """
    ticker = import_extra("matplotlib.ticker", "plot")
    axis = getattr(axes, f"{which}axis")
    is_autoscaled = getattr(axes, f"get_autoscale{which}_on")()
    limits = axis.get_view_interval().copy()
    getattr(axes, f"set_{which}scale")("log")
    axes.autoscale_view()
    if is_autoscaled:
        limits = axis.get_view_interval()
    axis.set_major_locator(ratio_ticks(*limits))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def ratio_ticks(low: float, high: float) -> Any:
    """Return a locator of round ticks for a logarithmic axis. The wider it is, the fewer a decade has."""
    ticker = import_extra("matplotlib.ticker", "plot")
    if high < 2.5 * low:
        return ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    if high < 20 * low:
        return ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    if high < 200 * low:
        return ticker.LogLocator(subs=(1, 2, 5))
    return ticker.LogLocator(subs=(1,))


def set_level_ticks(axes: Any, levels: Sequence[Any]) -> None:
    """Name the levels, which are at 0, 1, 2, ... on the x axis. Of too many, name a few at even steps."""
    axes.set_xlim(-0.6, len(levels) - 0.4)
    stride = 1 if len(levels) <= MOST_LABELS else math.ceil(len(levels) / _FEW_LABELS)
    places = range(0, len(levels), stride)
    names = [_tick_name(levels[place]) for place in places]
    slant: dict[str, Any]
    if len(names) * max(map(len, names)) <= _TICK_CHARACTERS:
        slant = {}
    elif len(names) <= _MOST_SLANTED:
        slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    else:
        slant = {"rotation": 90}
    fontsize = "small" if len(names) <= _MOST_SMALL else "x-small"
    axes.set_xticks(places, names, fontsize=fontsize, **slant)


def _tick_name(level: Any) -> str:
    """Return a level's name, short enough for a tick. Long fractions are rounded first."""
    text = "missing" if pd.isna(level) else str(level)
    if len(text) > _TICK_LENGTH:
        text = _LONG_FRACTION.sub(lambda number: f"{float(number[0]):.6g}", text)
    return shortened(text, _TICK_LENGTH)
