"""Pictures of a model on some rows: the actual against the expected response, and the Lorenz curve."""

from typing import Any

import numpy as np
import pandas as pd

from talglm.errors import import_extra
from talglm.inference.record import Record
from talglm.model.diagnose.calibration import Calibration
from talglm.model.present.captions import measure_name, response_name, weight_name
from talglm.model.present.level_axes import LevelAxes, height_for, view_of
from talglm.model.present.plot_parts import FAINT, INK, MOST_LABELS, set_ratio_axis, tidy, wrapped

LORENZ_SIZE = (4.6, 4.0)  # inches
_OBSERVED_COLOUR = "#c2571a"
_RIVAL_COLOUR = "#3a8a4d"
_ERROR_BAR = 1.96  # standard errors to each side, for a 95% interval
_LONG_TAIL = 8  # interquartile ranges; a number that reaches further gets a logarithmic axis
_UPRIGHT_WIDTH = 28  # characters on one line of the label of a y axis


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
        predicted = table["predicted"]
        (points,) = axes.plot(predicted, table["observed"], "o", color=colour, markersize=4, clip_on=False)
        axes.vlines(predicted, *_error_bars(record, table), color=points.get_color(), linewidth=1)
        lines.append(points)
    if len(tables) > 1:
        axes.legend(lines, [wrapped(calibration.class_name) for calibration in by_class], frameon=False)
    axes.set_ylim(np.clip(axes.get_ylim(), *_possible_range(record)))
    measure = measure_name(record)
    size = weight_name(record) if weight_name(record) in ("exposure", "weight") else "size"
    axes.set(xlabel=f"Expected {measure}, in bins of equal {size}", ylabel=f"Actual {measure}")
    return tidy(axes, "both")


def draw_by_value(record: Record, calibration: Calibration, axes: Any, *, resize: bool = False) -> Any:
    """Draw the actual and the expected response along the levels or bins of a value, and return the axes.

    With `resize`, the figure grows if the levels' names need that.
    """
    table = calibration.table
    has_levels = calibration.places is None
    along = LevelAxes.named(axes, list(table.index)) if has_levels else LevelAxes(axes)
    if resize and along.is_sideways:
        axes.figure.set_figheight(height_for(list(table.index)))
    marks = _draw_actual_and_expected(record, along, calibration)
    if not has_levels:
        set_number_axis(axes, calibration)
        axes.set_xlabel(_name_with_missing(table))
    elif not along.is_sideways:
        axes.set_xlabel(wrapped(str(table.index.name)))
    bars = draw_weight_bars(along, calibration)
    if bars:
        marks[weight_name(record)] = bars
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1.0, "handletextpad": 0.4}
    axes.legend(
        marks.values(),
        marks,
        ncols=len(marks),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderpad=0,
        **style,
    )
    label = f"{measure_name(record).capitalize()} of {calibration.class_name or response_name(record)}"
    return along.finish(wrapped(label, _UPRIGHT_WIDTH))


def draw_double_lift(record: Record, lift: Calibration, axes: Any, *, resize: bool) -> Any:
    """Draw the actual response and both predictions, and return the axes. The better follows the points."""
    if "ratio" in lift.table:
        by_ratio = pd.Index(lift.table["ratio"], name="Ratio of expected to against")
        lift = lift._replace(table=lift.table.set_axis(by_ratio), places=by_ratio.to_numpy())
    return draw_by_value(record, lift, axes, resize=resize)


def _draw_actual_and_expected(record: Record, along: LevelAxes, calibration: Calibration) -> dict[str, Any]:
    """Draw the actual response with error bars, and each prediction. Return them by name, for the legend."""
    table = calibration.table
    if len(table) <= MOST_LABELS:
        bar_style = {"linewidth": 1.0}
        actual_style = {"markersize": 3.5}
        expected_style = {"markersize": min(12, 200 / len(table)), "markeredgewidth": 1.6}
        expected_shape = "|" if along.is_sideways else "_"
    else:
        bar_style = {"linewidth": 0.3, "alpha": 0.5}
        actual_style = {"markersize": 1.5, "alpha": 0.5}
        expected_style = {"markersize": 2, "markeredgewidth": 0.0}
        expected_shape = "."
    if calibration.places is None:
        places = np.arange(len(table))
    else:
        places = np.where(table.index.isna(), np.nan, calibration.places)
        expected_shape = "-" if table.index.notna().sum() > 1 else expected_shape

    lower, upper = _error_bars(record, table)
    along.intervals(places, lower, upper, color=_OBSERVED_COLOUR, **bar_style)
    actual = along.plot(places, table["observed"], "o", color=_OBSERVED_COLOUR, clip_on=False, **actual_style)
    expected = along.plot(places, table["predicted"], expected_shape, color=INK, zorder=3, **expected_style)
    marks = {"actual": actual, "expected": expected}
    if "against" in table:
        rival = table["against"]
        marks["against"] = along.plot(places, rival, expected_shape, color=_RIVAL_COLOUR, **expected_style)
    is_drawn = np.isfinite(places)
    points = table.filter(["observed", "predicted", "against"])
    view = view_of(points[is_drawn], lower[is_drawn], upper[is_drawn])
    if view:
        least, greatest = _possible_range(record)
        along.limit_values((max(view[0], least), min(view[1], greatest)))
    return marks


def _error_bars(record: Record, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the ends of each 95% interval of the actual response, which stop where its range does."""
    margin = _ERROR_BAR * table["se"]
    least, greatest = _possible_range(record)
    return (table["observed"] - margin).clip(lower=least), (table["observed"] + margin).clip(upper=greatest)


def _possible_range(record: Record) -> tuple[float, float]:
    """Return the least and the greatest mean that the response can have."""
    if measure_name(record) == "share":
        return 0.0, 1.0
    may_be_negative = record.family.accepts(np.array([-1.0]))[0]
    return -np.inf if may_be_negative else 0.0, np.inf


def _name_with_missing(table: pd.DataFrame) -> str:
    """Return the label of an axis of numbers. It tells of rows without a value, which have no place there."""
    name = wrapped(str(table.index.name))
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


def draw_weight_bars(along: LevelAxes, calibration: Calibration) -> Any:
    """Draw the weights as grey bars, and return any. For bins of a number, the weight is a bar's area."""
    table = calibration.table
    height = table["weight"].fillna(0.0).to_numpy()
    if calibration.places is None:
        width = 0.8 if len(table) <= MOST_LABELS else 1.0
        left = np.arange(len(table)) - width / 2
        right = np.arange(len(table)) + width / 2
    elif calibration.borders is not None and len(calibration.borders):
        scale = along.axes.xaxis.get_transform()  # widths are measured as drawn, perhaps as logarithms
        places = scale.transform(calibration.places[table.index.notna()])
        borders = scale.transform(calibration.borders)
        # Each outer bin reaches as far beyond its place as it does towards its neighbour.
        edges = np.concatenate([[2 * places[0] - borders[0]], borders, [2 * places[-1] - borders[-1]]])
        height = height[: len(places)] / np.diff(edges)
        left = scale.inverted().transform(edges[:-1])
        right = scale.inverted().transform(edges[1:])
    else:
        return None  # a single bin has no width
    return along.weights(left, right, height)


def draw_lorenz(record: Record, table: pd.DataFrame, axes: Any) -> Any:
    """Draw the table of `Model.lorenz`, shaded up to the diagonal, and return the axes."""
    axes.plot([0, 1], [0, 1], color=FAINT, linewidth=1)
    axes.fill_between(table["weight"], table["observed"], table["weight"], color=INK, alpha=0.12, linewidth=0)
    axes.plot(table["weight"], table["observed"], color=INK, label=f"Gini {table.attrs['gini']:.3f}")
    axes.legend(frameon=False, loc="upper left")
    axes.set_xlabel(f"Share of the {weight_name(record)}, from the lowest prediction")
    axes.set(ylabel="Share of the response", xlim=(0, 1))
    return tidy(axes, "both")
