"""Axes that show a value for each of some levels. Long names turn them sideways, so that none is cut."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.model.present.plot_parts import FAINT, INK, MOST_LABELS, set_ratio_axis, tidy, wrapped

_FEW_LABELS = 10  # that are shown of more than `MOST_LABELS`
_FLAT_CHARACTERS = 44  # that fit side by side under a panel
_LONGEST_BELOW = 14  # characters of a name that may be slanted under a panel
_NAME_WIDTH = 44  # characters on one line of a name
_MOST_SLANTED = 12  # labels; more stand upright
_MOST_SMALL = 20  # labels; more get a still smaller font
_LONG_FRACTION = re.compile(r"[0-9]+\.[0-9]{7,}")
_LINE_HEIGHT = 0.14  # inches, of one line of a name
_GAP = 0.07  # inches between two names
_MARGINS = 0.9  # inches above and below the levels
_WEIGHT_COLOUR = "#e3e3e3"
_TALLEST_BAR = 0.3  # of the axes


class LevelAxes(NamedTuple):
    """Matplotlib axes with *places* along x and *values* up y; or sideways, with the places down y."""

    axes: Any
    is_sideways: bool = False

    @classmethod
    def named(cls, axes: Any, levels: Sequence[Any]) -> "LevelAxes":
        """Name the levels, which are at the places 0, 1, 2, ... Of too many, name a few at even steps."""
        names = level_names(levels)
        if _need_own_lines(names):
            return cls.sideways(axes, levels)
        stride = 1 if len(names) <= MOST_LABELS else math.ceil(len(names) / _FEW_LABELS)
        shown = names[::stride]
        fontsize = "small" if len(shown) <= _MOST_SMALL else "x-small"
        axes.set_xticks(range(0, len(names), stride), shown, fontsize=fontsize, **_slant(shown))
        axes.set_xlim(-0.6, len(names) - 0.4)
        return cls(axes)

    @classmethod
    def sideways(cls, axes: Any, levels: Sequence[Any]) -> "LevelAxes":
        """Name every level on a line of its own, from the top down."""
        axes.set_yticks(range(len(levels)), level_names(levels), fontsize="small")
        axes.set_ylim(max(len(levels), 1) - 0.4, -0.6)
        return cls(axes, is_sideways=True)

    @property
    def _of_values(self) -> str:
        return "x" if self.is_sideways else "y"

    def plot(self, places: Any, values: Any, shape: str, **style: Any) -> Any:
        """Draw the values as points or as a line, and return that."""
        x, y = (values, places) if self.is_sideways else (places, values)
        return self.axes.plot(x, y, shape, **style)[0]

    def intervals(self, places: Any, lower: Any, upper: Any, **style: Any) -> None:
        """Draw a line from the lower to the upper value at each place."""
        draw = self.axes.hlines if self.is_sideways else self.axes.vlines
        draw(places, lower, upper, **style)

    def reference(self, value: float) -> None:
        """Draw a faint line at this value, across all the places."""
        draw = self.axes.axvline if self.is_sideways else self.axes.axhline
        draw(value, color=FAINT, linewidth=0.8)

    def estimates(self, table: pd.DataFrame) -> None:
        """Draw the table's `estimate`, `lower` and `upper` at the places 0, 1, 2, ...

        A separated level is a triangle on the edge, since its value would flatten the others.
        """
        places = np.arange(len(table))
        is_separated = np.isinf(table["se"].to_numpy())
        finite = table[~is_separated]
        is_few = len(table) <= MOST_LABELS
        line_style = {"linewidth": 1.4, "alpha": 1} if is_few else {"linewidth": 0.5, "alpha": 0.3}
        self.intervals(places[~is_separated], finite["lower"], finite["upper"], color=INK, **line_style)
        self.plot(places[~is_separated], finite["estimate"], "o", color=INK, markersize=4 if is_few else 1.5)
        markers = "<>" if self.is_sideways else "v^"
        for place, estimate in zip(places[is_separated], table["estimate"][is_separated], strict=True):
            edge = int(estimate > 1)
            self.plot(place, edge, markers[edge], color=INK, clip_on=False, transform=self._in_shares)
        if is_separated.any():
            triangles = "◀▶" if self.is_sideways else "▲▼"
            self.axes.set_title(f"{triangles} no finite estimate", loc="right", fontsize="small", color=INK)

    def weights(self, starts: Array, ends: Array, weights: Array) -> Any:
        """Draw a grey bar for each weight, from its start to its end among the places. Return the bars."""
        of_places = self.axes.yaxis if self.is_sideways else self.axes.xaxis
        limits = of_places.get_view_interval().copy()
        draw = self.axes.barh if self.is_sideways else self.axes.bar
        style = {"color": _WEIGHT_COLOUR, "zorder": 0, "linewidth": 0, "transform": self._in_shares}
        bars = draw(
            starts, _TALLEST_BAR * weights / (weights.max() or 1), ends - starts, align="edge", **style
        )
        self.axes.set(**{f"{of_places.axis_name}lim": limits})
        return bars

    @property
    def _in_shares(self) -> Any:
        """The transform in which a value is a share of the axes, from 0 at one edge to 1 at the other."""
        return self.axes.get_yaxis_transform() if self.is_sideways else self.axes.get_xaxis_transform()

    def limit_values(self, limits: tuple[float, float] | None) -> None:
        """Show only the values between these limits, if there are any."""
        if limits:
            self.axes.set(**{f"{self._of_values}lim": limits})

    def finish(self, label: str, *, are_ratios: bool = False) -> Any:
        """Name the values and style the axes, once all is drawn. Return the matplotlib axes."""
        self.axes.set(**{f"{self._of_values}label": label})
        tidy(self.axes, "both" if self.is_sideways else "y")
        if are_ratios:
            set_ratio_axis(self.axes, self._of_values)
        return self.axes


def level_names(levels: Sequence[Any]) -> list[str]:
    """Return the levels' whole names, on as many lines as they need. Only long fractions are rounded."""
    names = []
    for level in levels:
        text = "missing" if pd.isna(level) else str(level)
        if len(text) > _LONGEST_BELOW:
            text = _LONG_FRACTION.sub(lambda number: f"{float(number[0]):.6g}", text)
        names.append(wrapped(text, _NAME_WIDTH))
    return names


def height_for(levels: Sequence[Any]) -> float:
    """Return the inches that these levels need if they turn the axes sideways, and otherwise zero."""
    return sideways_height(levels) if _need_own_lines(level_names(levels)) else 0.0


def sideways_height(levels: Sequence[Any]) -> float:
    """Return the inches that sideways axes need for these levels."""
    most_lines = max((name.count("\n") + 1 for name in level_names(levels)), default=1)
    return _MARGINS + max(len(levels), 3) * (most_lines * _LINE_HEIGHT + _GAP)


def _need_own_lines(names: list[str]) -> bool:
    """Return whether the names are too long to stand under a panel, and few enough to have a line each."""
    longest = max(map(len, names), default=0)
    return longest > _LONGEST_BELOW and len(names) * longest > _FLAT_CHARACTERS and len(names) <= MOST_LABELS


def _slant(names: list[str]) -> dict[str, Any]:
    """Return how far to turn these names so that they fit under a panel."""
    if len(names) * max(map(len, names), default=0) <= _FLAT_CHARACTERS:
        return {}
    if len(names) <= _MOST_SLANTED:
        return {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    return {"rotation": 90}


def view_of(points: Any, lower: Any, upper: Any) -> tuple[float, float] | None:
    """Return limits that show all the points and the usual intervals, or None if they span nothing.

    The far longer interval of a level with few rows runs off the edge, since it would flatten the others.
    """
    points, lower, upper = (np.asarray(each, float).ravel() for each in (points, lower, upper))
    points = points[np.isfinite(points)]
    if not len(points):
        return None
    has_interval = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
    lower, upper = lower[has_interval], upper[has_interval]
    reach = max(np.ptp(points) / 2, 2 * np.median(upper - lower) if len(lower) else 0.0)
    low = max(points.min() - reach, lower.min(initial=points.min()))
    high = min(points.max() + reach, upper.max(initial=points.max()))
    margin = (high - low) / 20
    return (low - margin, high + margin) if low - margin < low else None
