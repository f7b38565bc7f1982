"""Draws the panel of each term: its effect on the left and, with data, its calibration on the right."""

import math
from typing import Any

import numpy as np
import pandas as pd

from talglm.errors import SpecError
from talglm.inference.record import Record
from talglm.model.diagnose.calibration import Calibration
from talglm.model.present.calibration_plots import draw_by_value, draw_weight_bars, set_number_axis
from talglm.model.present.captions import argument_name, effect_name, plain_name
from talglm.model.present.effects_table import TermEffect
from talglm.model.present.level_axes import LevelAxes, height_for, view_of
from talglm.model.present.plot_parts import (
    INK,
    LARGEST_LOG,
    MOST_LABELS,
    ROW_HEIGHT,
    ROW_WIDTH,
    ratio_ticks,
    wrapped,
)
from talglm.model.present.surface_plots import draw_slice
from talglm.model.present.term_grid import PER_UNIT, GridAxis
from talglm.model.present.term_panels import Panel

_MOST_CURVES = 8  # in one picture
_LINE_POINTS = 41  # along a slope, which is curved if it is exponentiated
_LEGEND_WIDTH = 24  # characters on one line of a curve's name


def draw_panels(
    record: Record, panels: list[Panel], make_figure: Any, *, exponentiate: bool, with_titles: bool = True
) -> Any:
    """Draw the panels in a new figure, and return its axes as rows by columns.

    If any panel has a calibration, each takes a row. Otherwise there are two panels to a row.
    """
    if not panels:
        raise SpecError("The model has no term to draw.")
    has_data = any(panel.calibration for panel in panels)
    grid = _new_grid(panels, make_figure, has_data=has_data)
    axes_by_panel = grid if has_data else grid.reshape(-1, 1)
    for panel, axes in zip(panels, axes_by_panel, strict=False):
        title = [panel.effect.name] if with_titles else []
        if panel.surface:
            draw_slice(axes[0], panel.effect, panel.surface, exponentiate=exponentiate)
            title.append(panel.surface.name)
        else:
            along, calibration = _draw_effect(record, panel, axes[0], exponentiate=exponentiate)
            if calibration:
                _draw_calibration(record, panel.effect, calibration, along, axes[1])
        lines = "\n".join(wrapped(line, 44) for line in title if line)
        axes[0].set_title(lines, loc="left", fontweight="bold", fontsize="medium")
    for axes in grid.flat:
        if not axes.has_data():
            axes.set_visible(False)
    return grid


def _new_grid(panels: list[Panel], make_figure: Any, *, has_data: bool) -> Any:
    """Return the axes of a new figure as rows by columns. A row is as high as its levels' names need."""
    needed = [0.0 if panel.surface or _has_curves(panel.effect) else _height(panel) for panel in panels]
    to_a_row = 1 if has_data else 2
    heights = [
        max(ROW_HEIGHT, *needed[first : first + to_a_row]) for first in range(0, len(panels), to_a_row)
    ]
    n_columns = 2 if has_data else min(len(panels), 2)
    width = ROW_WIDTH if n_columns == 2 or any(needed) else ROW_WIDTH / 2
    figure = make_figure(figsize=(width, math.fsum(heights)), layout="constrained")
    return figure.subplots(len(heights), n_columns, squeeze=False, height_ratios=heights)


def _height(panel: Panel) -> float:
    """Return the inches that the names of the panel's levels need, or zero if they stand under it."""
    return height_for(_level_labels(panel.effect.table))


def _level_labels(table: pd.DataFrame) -> list[str]:
    return [str(level).removesuffix(f" {PER_UNIT}") for level in table["level"]]


def _has_curves(effect: TermEffect) -> bool:
    """Return whether the effect is a curve, or few enough of them for one picture."""
    last = effect.axes[-1]
    return last.is_curve and len(effect.table) <= _MOST_CURVES * len(last.labels)


def _draw_effect(
    record: Record, panel: Panel, axes: Any, *, exponentiate: bool
) -> tuple[LevelAxes, Calibration | None]:
    """Draw the effect as curves, a line or levels. Return the axes, and any calibration in their order."""
    effect = panel.effect
    calibration = panel.calibration
    along = LevelAxes(axes)
    if _has_curves(effect):
        along.reference(1 if exponentiate else 0)
        _draw_curves(axes, effect)
    elif panel.is_slope and panel.has_estimate and calibration and calibration.places is not None:
        along.reference(1 if exponentiate else 0)
        _draw_line(axes, effect, calibration, exponentiate=exponentiate)
    else:
        along, calibration = _draw_levels(record, axes, panel, exponentiate=exponentiate)

    label = effect_name(record, exponentiate=exponentiate)
    slopes = [plain_name(axis.variable.expression) for axis in effect.axes if axis.labels == [PER_UNIT]]
    if slopes and len(effect.axes) > 1:
        label += "\n" + wrapped(f"{PER_UNIT} of {' × '.join(slopes)}", 28)
    along.finish(label, are_ratios=exponentiate)
    return along, calibration


def _draw_calibration(
    record: Record, effect: TermEffect, calibration: Calibration, left: LevelAxes, right: Any
) -> None:
    """Draw the calibration on the right, and give the effect on the left the same places and weights."""
    last = effect.axes[-1]
    name_of = argument_name if last.is_curve else plain_name
    calibration = calibration._replace(table=calibration.table.rename_axis(name_of(last.variable.expression)))
    draw_by_value(record, calibration, right)
    if left.is_sideways:
        right.tick_params(labelleft=False)
    elif calibration.places is None:
        right.set_xlabel(left.axes.get_xlabel())
        if not len(left.axes.get_xticks()):
            right.set_xticks([])
    elif not last.is_curve:  # a curve's grid is even, and would be coarse on a logarithmic axis
        set_number_axis(left.axes, calibration)
    if calibration.places is not None or len(calibration.table) == len(effect.table):
        draw_weight_bars(left, calibration)
    expression = last.variable.expression
    is_natural_log = expression.call and expression.function == "log" and not expression.call.options["base"]
    if is_natural_log and calibration.places is not None:
        for axes in (left.axes, right):
            _label_without_log(axes, argument_name(expression), plain_name(expression))


def _label_without_log(axes: Any, name: str, name_of_log: str) -> None:
    """Mark an x axis of logarithms with the numbers that they are of, if enough round ones lie on it."""
    limits = axes.get_xlim()
    if np.abs(limits).max() > LARGEST_LOG:
        return
    low, high = np.exp(limits)
    numbers = [number for number in ratio_ticks(low, high).tick_values(low, high) if low <= number <= high]
    if len(numbers) > 1:
        axes.set_xticks(np.log(numbers), [f"{number:,g}" for number in numbers], fontsize="small")
        label = wrapped(f"{name}, on a logarithmic scale")
        axes.set_xlabel(axes.get_xlabel().replace(wrapped(name_of_log), label, 1))


def _draw_levels(
    record: Record, axes: Any, panel: Panel, *, exponentiate: bool
) -> tuple[LevelAxes, Calibration | None]:
    """Draw each level's estimate and interval. Return the axes, and any calibration in the same order."""
    table = panel.effect.table
    if len(table) <= MOST_LABELS or any(_has_order(record, axis) for axis in panel.effect.axes):
        order = np.arange(len(table))
        along = LevelAxes.named(axes, _level_labels(table))
    else:
        order = np.argsort(table["estimate"].to_numpy(), kind="stable")
        along = LevelAxes(axes)
        x_label = f"{len(table):,} levels, in the order of their estimates"
        axes.set(xlim=(-0.6, len(table) - 0.4), xticks=[], xlabel=x_label)
    along.reference(1 if exponentiate else 0)
    along.estimates(table.iloc[order])
    along.limit_values(_view(table, exponentiate=exponentiate))

    if panel.calibration and panel.has_levels:
        return along, panel.calibration._replace(table=panel.by_level().iloc[order])
    return along, panel.calibration


def _view(table: pd.DataFrame, *, exponentiate: bool) -> tuple[float, float] | None:
    """Return the limits that show no effect and each finite estimate, with the usual intervals."""
    finite = table.loc[~np.isinf(table["se"]), ["estimate", "lower", "upper"]].to_numpy(float).T
    with np.errstate(all="ignore"):
        estimates, lower, upper = np.log(finite) if exponentiate else finite
        view = view_of(np.append(estimates, 0.0), lower, upper)
        if view and exponentiate:
            low, high = np.exp(view)
            return (low, high) if 0 < low < high < np.inf else None
    return view


def _has_order(record: Record, axis: GridAxis) -> bool:
    """Return whether the order of a variable's values means something.

    A model does not know which categoricals were ordered. So only names in alphabetical order count as
    unordered, unless all have digits, as dates, bands and 2020Q1 do.
    """
    levels = record.encoding.factors.get(axis.variable.name)
    if levels is None:
        return axis.is_curve
    have_digits = all(any(map(str.isdigit, text)) for text in levels.labels)
    return have_digits or levels.labels != sorted(levels.labels)


def _draw_curves(axes: Any, effect: TermEffect) -> None:
    """Draw a curve along the term's last variable, for each combination of the values of any others."""
    last = effect.axes[-1]
    x = last.labels
    tables = [effect.table[start : start + len(x)] for start in range(0, len(effect.table), len(x))]
    colour = INK if len(tables) == 1 else None  # matplotlib gives each of several its own
    lines = [_draw_band(axes, x, table, colour) for table in tables]
    if len(tables) > 1:
        axes.legend(lines, map(_curve_name, tables), frameon=False, fontsize="small", ncols=2)
    axes.set_xlabel(wrapped(argument_name(last.variable.expression)))


def _curve_name(table: pd.DataFrame) -> str:
    """Return the name of one curve among several: that of its first row, such as "a:0.5", less the point."""
    first_level = str(table["level"].iloc[0]).removesuffix(f" {PER_UNIT}")
    return wrapped(first_level.rpartition(":")[0], _LEGEND_WIDTH)


def _draw_line(axes: Any, effect: TermEffect, calibration: Calibration, *, exponentiate: bool) -> None:
    """Draw the effect of a slope over the range of the data, measured from the data's mean."""
    assert calibration.places is not None
    has_value = calibration.table.index.notna()
    places = calibration.places[has_value]
    x = np.union1d(places, np.linspace(places.min(), places.max(), _LINE_POINTS))
    from_mean = x - np.average(places, weights=calibration.table["weight"][has_value])
    columns = {}
    with np.errstate(all="ignore"):
        for name in ("estimate", "lower", "upper"):
            per_unit = float(effect.table[name].iloc[0])
            columns[name] = per_unit**from_mean if exponentiate else per_unit * from_mean
    _draw_band(axes, x, pd.DataFrame(columns), INK)
    axes.set_xlabel(wrapped(plain_name(effect.axes[0].variable.expression)))


def _draw_band(axes: Any, x: Any, table: pd.DataFrame, colour: str | None) -> Any:
    """Draw the table's estimates as a line in the band of their intervals, and return the line."""
    (line,) = axes.plot(x, table["estimate"], color=colour)
    axes.fill_between(x, table["lower"], table["upper"], color=line.get_color(), alpha=0.18, linewidth=0)
    return line
