"""Draws the panel of each term: its effect on the left and, with data, its calibration on the right."""

import math
from typing import Any

import numpy as np
import pandas as pd

from talglm.errors import SpecError
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import label
from talglm.inference.record import Record
from talglm.model.diagnose.calibration import Calibration
from talglm.model.present.calibration_plots import draw_by_value, draw_weight_bars, set_number_axis
from talglm.model.present.plot_parts import (
    FAINT,
    INK,
    MOST_LABELS,
    set_level_ticks,
    set_ratio_axis,
    shortened,
    tidy,
)
from talglm.model.present.rating_table import TermEffect
from talglm.model.present.surface_plots import draw_slice
from talglm.model.present.table_notes import exact_labels
from talglm.model.present.term_grid import PER_UNIT, GridAxis
from talglm.model.present.term_panels import Panel

ROW_WIDTH = 10.0  # inches, of two pictures side by side
_ROW_HEIGHT = 2.7
_MOST_CURVES = 8  # in one picture
_LINE_POINTS = 41  # along a slope, which is curved if it is exponentiated


def draw_panels(record: Record, panels: list[Panel], make_figure: Any, *, exponentiate: bool) -> Any:
    """Draw the panels in a new figure, and return its axes as rows by columns.

    If any panel has a calibration, each takes a row. Otherwise there are two panels to a row.
    """
    if not panels:
        raise SpecError("The model has no term to draw.")
    has_data = any(panel.calibration for panel in panels)
    n_rows = len(panels) if has_data else math.ceil(len(panels) / 2)
    n_columns = 2 if has_data else min(len(panels), 2)
    figure = make_figure(figsize=(ROW_WIDTH * n_columns / 2, _ROW_HEIGHT * n_rows), layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False)
    axes_by_panel = grid if has_data else grid.reshape(-1, 1)
    for panel, axes in zip(panels, axes_by_panel, strict=False):
        if panel.surface:
            draw_slice(axes[0], panel.effect, panel.surface, exponentiate=exponentiate)
            continue
        calibration = _draw_effect(record, panel, axes[0], exponentiate=exponentiate)
        if calibration:
            _draw_calibration(record, panel.effect, calibration, *axes)
    for axes in grid.flat:
        if not axes.has_data():
            axes.set_visible(False)
    return grid


def _draw_effect(record: Record, panel: Panel, axes: Any, *, exponentiate: bool) -> Calibration | None:
    """Draw the effect as curves, a line or levels. Return any calibration, in the order that was drawn."""
    effect = panel.effect
    calibration = panel.calibration
    last = effect.axes[-1]
    axes.axhline(1 if exponentiate else 0, color=FAINT, linewidth=0.8)
    if last.is_curve and len(effect.table) <= _MOST_CURVES * len(last.labels):
        _draw_curves(axes, effect)
    elif calibration and calibration.places is not None and last.labels == [PER_UNIT]:
        _draw_line(axes, effect.table.iloc[0], calibration, exponentiate=exponentiate)
    else:
        calibration = _draw_levels(record, axes, panel)

    axes.set_title(shortened(effect.name, 60), loc="left", fontweight="bold", fontsize="medium")
    y_label = "Ratio" if exponentiate else "Effect"
    if len(effect.axes) > 1 and any(axis.labels == [PER_UNIT] for axis in effect.axes):
        y_label += f" {PER_UNIT}"
    axes.set_ylabel(y_label)
    tidy(axes, "y")
    if exponentiate:
        set_ratio_axis(axes, "y")
    return calibration


def _draw_calibration(
    record: Record, effect: TermEffect, calibration: Calibration, left: Any, right: Any
) -> None:
    """Draw the calibration on the right, and give the effect on the left the same x axis and weights."""
    last = effect.axes[-1]
    if last.is_curve:
        table = calibration.table.rename_axis(_argument_name(last.variable.expression))
        calibration = calibration._replace(table=table)
    draw_by_value(record, calibration, right)
    if calibration.places is None:
        right.set_xlabel(left.get_xlabel())
        if not len(left.get_xticks()):
            right.set_xticks([])
    elif not last.is_curve:  # a curve's grid is even, and would be coarse on a logarithmic axis
        set_number_axis(left, calibration)
    if calibration.places is not None or len(calibration.table) == len(effect.table):
        draw_weight_bars(left, calibration)


def _draw_levels(record: Record, axes: Any, panel: Panel) -> Calibration | None:
    """Draw each level's estimate and interval. Return any calibration, with its levels in the same order."""
    table = panel.effect.table
    last = panel.effect.axes[-1]
    calibration = panel.calibration
    if calibration and last.levels is not None:
        labels = exact_labels(last.variable.expression, [label(level) for level in calibration.table.index])
        with_all_levels = calibration.table.set_axis(labels).reindex(table["level"])  # the rows may lack some
        calibration = calibration._replace(table=with_all_levels)

    if len(table) <= MOST_LABELS or any(_has_order(record, axis) for axis in panel.effect.axes):
        _draw_intervals(axes, table)
        set_level_ticks(axes, [str(level).removesuffix(f" {PER_UNIT}") for level in table["level"]])
        return calibration

    order = np.argsort(table["estimate"].to_numpy(), kind="stable")
    _draw_intervals(axes, table.iloc[order])
    x_label = f"{len(table):,} levels, in the order of their estimates"
    axes.set(xlim=(-0.6, len(table) - 0.4), xticks=[], xlabel=x_label)
    if calibration:
        return calibration._replace(table=calibration.table.iloc[order])
    return None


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


def _draw_intervals(axes: Any, table: pd.DataFrame) -> None:
    """Draw the estimates and intervals at x = 0, 1, 2, ...

    A separated level is a triangle on the top or bottom edge, since its value would flatten the others.
    """
    x = np.arange(len(table))
    is_separated = np.isinf(table["se"].to_numpy())
    finite = table[~is_separated]
    is_few = len(table) <= MOST_LABELS
    line_style = {"linewidth": 1.4, "alpha": 1} if is_few else {"linewidth": 0.5, "alpha": 0.3}
    axes.vlines(x[~is_separated], finite["lower"], finite["upper"], color=INK, **line_style)
    axes.plot(x[~is_separated], finite["estimate"], "o", color=INK, markersize=4 if is_few else 1.5)
    for place, estimate in zip(x[is_separated], table["estimate"][is_separated], strict=True):
        edge, marker = (1, "^") if estimate > 1 else (0, "v")
        axes.plot(place, edge, marker, color=INK, clip_on=False, transform=axes.get_xaxis_transform())
    if is_separated.any():
        axes.set_title("▲▼ no finite estimate", loc="right", fontsize="small", color=INK)


def _draw_curves(axes: Any, effect: TermEffect) -> None:
    """Draw a curve along the term's last variable, for each combination of the values of any others."""
    last = effect.axes[-1]
    x = last.labels
    tables = [effect.table[start : start + len(x)] for start in range(0, len(effect.table), len(x))]
    colour = INK if len(tables) == 1 else None  # matplotlib gives each of several its own
    lines = [_draw_band(axes, x, table, colour) for table in tables]
    if len(tables) > 1:
        axes.legend(lines, map(_curve_name, tables), frameon=False, fontsize="small", ncols=2)
    axes.set_xlabel(shortened(_argument_name(last.variable.expression)))


def _curve_name(table: pd.DataFrame) -> str:
    """Return the name of one curve among several: that of its first row, such as "a:0.5", less the point."""
    first_level = str(table["level"].iloc[0]).removesuffix(f" {PER_UNIT}")
    return shortened(first_level.rpartition(":")[0])


def _argument_name(expression: Expression) -> str:
    """Return the text of what a curve runs along, such as "x" for ns(x, 3)."""
    return str(expression.part(expression.call.operands[0]) if expression.call else expression)


def _draw_line(axes: Any, slope: pd.Series, calibration: Calibration, *, exponentiate: bool) -> None:
    """Draw the effect of a slope over the range of the data, measured from the data's mean."""
    assert calibration.places is not None
    has_value = calibration.table.index.notna()
    places = calibration.places[has_value]
    x = np.union1d(places, np.linspace(places.min(), places.max(), _LINE_POINTS))
    from_mean = x - np.average(places, weights=calibration.table["weight"][has_value])
    columns = {}
    with np.errstate(all="ignore"):
        for name in ("estimate", "lower", "upper"):
            per_unit = float(slope[name])
            columns[name] = per_unit**from_mean if exponentiate else per_unit * from_mean
    _draw_band(axes, x, pd.DataFrame(columns), INK)
    axes.set_xlabel(shortened(str(calibration.table.index.name)))


def _draw_band(axes: Any, x: Any, table: pd.DataFrame, colour: str | None) -> Any:
    """Draw the table's estimates as a line in the band of their intervals, and return the line."""
    (line,) = axes.plot(x, table["estimate"], color=colour)
    axes.fill_between(x, table["lower"], table["upper"], color=line.get_color(), alpha=0.18, linewidth=0)
    return line
