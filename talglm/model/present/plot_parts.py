"""What all the pictures share: figures, colours, labels and axes. They need the extra `plot`."""

import textwrap
from collections.abc import Callable
from typing import Any

from talglm.errors import import_extra, printable

INK = "#1f5fa8"  # for what the model says
FAINT = "#999999"  # for lines of reference
SIZE = (7.5, 3.6)  # of a figure, in inches
ROW_WIDTH = 10.0  # inches, of two pictures side by side
ROW_HEIGHT = 2.7
MOST_LABELS = 40  # that can be read along one axis
LARGEST_LOG = 100.0  # of a number that gets a tick, so that none overflows

_LONGEST_LABEL = 240  # characters; a longer one would leave no room for the picture


def new_figure(**options: Any) -> Any:
    """Return a figure that pyplot manages, so that a notebook or `pyplot.show()` displays it."""
    return import_extra("matplotlib.pyplot", "plot").figure(**options)


def detached_figure(**options: Any) -> Any:
    """Return a figure that pyplot does not know of, and so opens no window."""
    return import_extra("matplotlib.figure", "plot").Figure(**options)


def new_axes(make_figure: Callable[..., Any] = new_figure, size: tuple[float, float] = SIZE) -> Any:
    """Return the only axes of a new figure."""
    return make_figure(figsize=size, layout="constrained").subplots()


def wrapped(text: str, width: int = 50) -> str:
    """Return the user's text as a label, on lines of at most `width` characters."""
    text = printable(text)
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    lines = "\n".join(textwrap.wrap(text, width))
    return lines.replace("$", r"\$")  # matplotlib takes dollars for mathematics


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
