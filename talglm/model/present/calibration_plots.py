"""Pictures of a model on some rows: the actual against the expected response, and the Lorenz curve."""

from typing import Any

import numpy as np
import pandas as pd

from talglm._types import TINY
from talglm.errors import import_extra
from talglm.inference.record import Record
from talglm.model.diagnose.calibration import Calibration
from talglm.model.diagnose.exposure import exposure_of
from talglm.model.present.plot_parts import (
    FAINT,
    INK,
    MOST_LABELS,
    set_level_ticks,
    set_ratio_axis,
    shortened,
    tidy,
)

LORENZ_SIZE = (4.6, 4.0)  # inches
_OBSERVED_COLOUR = "#c2571a"
_WEIGHT_COLOUR = "#e3e3e3"
_TALLEST_BAR = 0.3  # of the height of the axes
_ERROR_BAR = 1.96  # standard errors to each side, for a 95% interval
_LONG_TAIL = 8  # interquartile ranges; a number that reaches further gets a logarithmic axis


def draw_by_prediction(record: Record, by_class: list[Calibration], axes: Any) -> Any:
    """Draw each bin's actual against its expected response, and return the axes.

    A model that is right has its points on the diagonal.
    """
    tables = [calibration.table for calibration in by_class]
    values = np.concatenate([table[["predicted", "observed"]].to_numpy().ravel() for table in tables])
    diagonal = [values.min(), values.max()]
    axes.plot(diagonal, diagonal, color=FAINT, linewidth=1)
    colour = _OBSERVED_COLOUR if len(tables) == 1 else None  # matplotlib gives each class its own
    lines = []
    for table in tables:
        predicted, observed = table["predicted"], table["observed"]
        (points,) = axes.plot(predicted, observed, "o", color=colour, markersize=4)
        margin = _ERROR_BAR * table["se"]
        axes.vlines(predicted, observed - margin, observed + margin, color=points.get_color(), linewidth=1)
        lines.append(points)
    if len(tables) > 1:
        axes.legend(lines, [shortened(calibration.class_name) for calibration in by_class], frameon=False)
    measure = _rate_or_mean(record)
    axes.set(xlabel=f"Expected {measure}, in bins of equal weight", ylabel=f"Actual {measure}")
    return tidy(axes, "both")


def draw_by_value(record: Record, calibration: Calibration, axes: Any) -> Any:
    """Draw the actual and the expected response along the levels or bins of a value, and return the axes."""
    table = calibration.table
    marks = _draw_actual_and_expected(axes, calibration)
    if calibration.places is not None:
        set_number_axis(axes, calibration)
        axes.set_xlabel(_name_with_missing(table))
    elif len(table) <= MOST_LABELS:
        set_level_ticks(axes, list(table.index))
        axes.set_xlabel(shortened(str(table.index.name)))
    else:
        set_level_ticks(axes, list(table.index))
        # The error bars of thin levels would flatten the others.
        low, high = np.nanpercentile(table[["observed", "predicted"]], [0, 100])
        margin = (high - low) / 20
        axes.set_ylim(low - margin - TINY, high + margin + TINY)
    draw_weight_bars(axes, calibration)
    axes.legend(
        marks,
        ["actual", "expected"],
        frameon=False,
        fontsize="small",
        ncols=2,
        loc="lower right",
        bbox_to_anchor=(1, 0.98),
    )
    if calibration.class_name:
        axes.set_ylabel(f"Share of {shortened(calibration.class_name, 20)}")
    else:
        axes.set_ylabel(_rate_or_mean(record).capitalize())
    return tidy(axes, "y")


def _draw_actual_and_expected(axes: Any, calibration: Calibration) -> list[Any]:
    """Draw the actual response with error bars, and the expected one. Return both, for the legend."""
    table = calibration.table
    if len(table) <= MOST_LABELS:
        actual_style = {"elinewidth": 1.0, "markersize": 3.5}
        expected_style = {"markersize": min(12, 200 / len(table)), "markeredgewidth": 1.6}
        expected_shape = "_"
    else:
        actual_style = {"elinewidth": 0.3, "markersize": 1.5, "alpha": 0.5}
        expected_style = {"markersize": 2, "markeredgewidth": 0.0}
        expected_shape = "."
    if calibration.places is None:
        x = np.arange(len(table))
    else:
        x = np.where(table.index.isna(), np.nan, calibration.places)
        expected_shape = "-"
    margin = _ERROR_BAR * table["se"]
    actual = axes.errorbar(x, table["observed"], margin, fmt="o", color=_OBSERVED_COLOUR, **actual_style)
    (expected,) = axes.plot(x, table["predicted"], expected_shape, color=INK, zorder=3, **expected_style)
    return [actual, expected]


def _name_with_missing(table: pd.DataFrame) -> str:
    """Return the label of an axis of numbers. It tells of rows without a value, which have no place there."""
    name = shortened(str(table.index.name))
    for row in table[table.index.isna()].itertuples():
        share = row.weight / table["weight"].sum()
        name += f"\nMissing for {share:.1%}: actual {row.observed:.3g}, expected {row.predicted:.3g}"
    return name


def set_number_axis(axes: Any, calibration: Calibration) -> None:
    """Label the x axis with dates if the bins are of those, or make it logarithmic for a long tail."""
    assert calibration.places is not None
    places = calibration.places[calibration.table.index.notna()]
    least, lower_quartile, upper_quartile, greatest = np.percentile(places, [0, 25, 75, 100])
    has_long_tail = greatest - lower_quartile > _LONG_TAIL * (upper_quartile - lower_quartile)
    if calibration.is_dated:
        dates = import_extra("matplotlib.dates", "plot")
        ticks = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(ticks)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    elif has_long_tail and least > 0 and axes.dataLim.x0 > 0:
        set_ratio_axis(axes, "x")


def draw_weight_bars(axes: Any, calibration: Calibration) -> None:
    """Draw the weights as grey bars along the bottom. For bins of a number, the weight is a bar's area."""
    table = calibration.table
    limits = axes.get_xlim()
    height = table["weight"].fillna(0.0).to_numpy()
    if calibration.places is None:
        width = 0.8 if len(table) <= MOST_LABELS else 1.0
        left = np.arange(len(table)) - width / 2
        right = np.arange(len(table)) + width / 2
    elif calibration.borders is not None and len(calibration.borders):
        scale = axes.xaxis.get_transform()  # widths are measured as they are drawn, perhaps as logarithms
        places = scale.transform(calibration.places[table.index.notna()])
        borders = scale.transform(calibration.borders)
        # Each outer bin reaches as far beyond its place as it does towards its neighbour.
        edges = np.concatenate([[2 * places[0] - borders[0]], borders, [2 * places[-1] - borders[-1]]])
        height = height[: len(places)] / np.diff(edges)
        left = scale.inverted().transform(edges[:-1])
        right = scale.inverted().transform(edges[1:])
    else:
        return  # a single bin has no width
    style = {"color": _WEIGHT_COLOUR, "zorder": 0, "linewidth": 0, "transform": axes.get_xaxis_transform()}
    axes.bar(left, _TALLEST_BAR * height / height.max(), right - left, align="edge", **style)
    axes.set_xlim(limits)


def draw_lorenz(record: Record, table: pd.DataFrame, axes: Any) -> Any:
    """Draw the table of `Model.lorenz`, shaded up to the diagonal, and return the axes."""
    axes.plot([0, 1], [0, 1], color=FAINT, linewidth=1)
    axes.fill_between(table["weight"], table["observed"], table["weight"], color=INK, alpha=0.12, linewidth=0)
    axes.plot(table["weight"], table["observed"], color=INK, label=f"Gini {table.attrs['gini']:.3f}")
    axes.legend(frameon=False, loc="upper left")
    weight = "exposure" if _rate_or_mean(record) == "rate" else "weight"
    axes.set_xlabel(f"Share of the {weight}, from the lowest prediction")
    axes.set(ylabel="Share of the response", xlim=(0, 1))
    return tidy(axes, "both")


def _rate_or_mean(record: Record) -> str:
    """Return the word for the response of a bin, which is a rate if the model has an exposure."""
    return "rate" if exposure_of(record.encoding.spec, record.family) else "mean"
