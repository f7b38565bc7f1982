"""A panel for each term: its effect and, with data, actual against expected and the weight behind both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from talglm.errors import SpecError, suggestion
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import label
from talglm.formula.notation.variables import Variable
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.diagnose import calibration
from talglm.model.diagnose.calibration import Calibration
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import Adder, ScoredRows, open_rows
from talglm.model.present import plots
from talglm.model.present.rating_table import PER_UNIT, Axis, Effect, effects_of
from talglm.model.present.table_notes import exact_labels

MOST_PANELS = 24
_MOST_CURVES, _BINS = 8, 20
WIDTH, HEIGHT = 10.0, 2.7  # inches, of a panel with data


@dataclass(frozen=True)
class Panel:
    effect: Effect
    against: Calibration | None = None

    @property
    def variable(self) -> Variable | None:
        """Of a term that has only one."""
        return self.effect.axes[0].variable if len(self.effect.axes) == 1 else None


def chosen(record: Record, terms: Any, level: float, *, exponentiate: bool) -> tuple[list[Panel], int]:
    """And how many terms there are. Of too many, those with the clearest effects."""
    effects = [each for each in effects_of(record, level, exponentiate=exponentiate) if each.axes]
    if terms is not None:
        by_name = {"".join(each.name.split()): each for each in effects}
        names = ["".join(str(term).split()) for term in (terms if is_list_like(terms) else [terms])]
        for name in (name for name in names if name not in by_name):
            raise SpecError(f"The model has no term {name!r}. {suggestion(name, [e.name for e in effects])}")
        return [Panel(by_name[name]) for name in names], len(names)

    def strength(number: int) -> float:
        table = effects[number].table
        with np.errstate(all="ignore"):
            size = (np.log(table["estimate"]) if exponentiate else table["estimate"]).abs()
            return float(np.nan_to_num((size / table["se"].fillna(1.0)).max()))

    strongest = sorted(range(len(effects)), key=strength, reverse=True)[:MOST_PANELS]
    return [Panel(effects[number]) for number in sorted(strongest)], len(effects)


def with_data(
    record: Record, panels: list[Panel], choice: RowChoice, more: Sequence[Adder] = ()
) -> tuple[list[Panel], Sums]:
    """One pass serves all the panels, and any `more`."""
    with open_rows(record, choice) as rows:
        return _with_rows(rows, panels, more)


def _with_rows(rows: ScoredRows, panels: list[Panel], more: Sequence[Adder]) -> tuple[list[Panel], Sums]:
    record = rows.record
    here = dict(zip(record.encoding.spec.formula.predictors, rows.spec.formula.predictors, strict=True))
    variables = dict.fromkeys(panel.variable for panel in panels if panel.variable)
    adders = {
        v: calibration.adder_for(rows, here[v].expression, as_factor=bool(record.encoding.levels_of(v)))
        for v in variables
    }
    sums = rows.reduce([*dict.fromkeys(adders.values()), *more], "calibration")

    def against(panel: Panel) -> Calibration | None:
        found = calibration.by_value(rows, adders[panel.variable], sums, _BINS) if panel.variable else []
        return next(
            (each for each in found if not each.name or panel.effect.name.startswith(f"{each.name}~")), None
        )

    return [Panel(panel.effect, against(panel)) for panel in panels], sums


def figure_of(record: Record, panels: list[Panel], new_figure: Any, *, exponentiate: bool) -> Any:
    """Its axes: a row for each panel with data, or else two panels to a row."""
    if not panels:
        raise SpecError("The model has no term to draw.")
    has_data = any(panel.against for panel in panels)
    n_rows, n_columns = (len(panels), 2) if has_data else (-(-len(panels) // 2), min(len(panels), 2))
    figure = new_figure(figsize=(WIDTH * n_columns / 2, HEIGHT * n_rows), layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False)
    for panel, axes in zip(panels, grid if has_data else grid.reshape(-1, 1), strict=False):
        _draw(record, panel, axes, exponentiate=exponentiate)
    for unused in (axes for axes in grid.flat if not axes.has_data()):
        unused.set_visible(False)
    return grid


def _draw(record: Record, panel: Panel, axes: Any, *, exponentiate: bool) -> None:
    effect, against, left = panel.effect, panel.against, axes[0]
    table, last = effect.table, effect.axes[-1]
    left.axhline(1 if exponentiate else 0, color=plots.FAINT, linewidth=0.8)
    if last.is_curve and len(table) <= _MOST_CURVES * len(last.labels):
        _curves(left, effect)
    elif against and against.places is not None and last.labels == [PER_UNIT]:
        _line(left, table.iloc[0], against, exponentiate=exponentiate)
    else:
        against = _levels(record, left, panel)
    left.set_title(plots.shortened(effect.name, 60), loc="left", fontweight="bold", fontsize="medium")
    is_slope = len(effect.axes) > 1 and any(axis.labels == [PER_UNIT] for axis in effect.axes)
    left.set_ylabel(("Ratio" if exponentiate else "Effect") + f" {PER_UNIT}" * is_slope)
    plots.tidy(left, "y")
    if exponentiate:
        plots.ratio_axis(left, "y")
    if against:
        against = (
            against._replace(table=against.table.rename_axis(_argument(last.variable.expression)))
            if last.is_curve
            else against
        )
        plots.actual_against_expected(record, against, axes[1])
        if against.places is None:
            axes[1].set_xlabel(left.get_xlabel())
            if not len(left.get_xticks()):
                axes[1].set_xticks([])
        elif not last.is_curve:  # whose grid is even, and would be coarse on a logarithmic axis
            plots.number_axis(left, against)
        if against.places is not None or len(against.table) == len(table):
            plots.weight_behind(left, against)


def _levels(record: Record, axes: Any, panel: Panel) -> Calibration | None:
    """Draw each level's estimate and interval. Return any actual against expected, in the same order."""
    effect, against = panel.effect, panel.against
    table, last = effect.table, effect.axes[-1]
    if against and last.levels is not None:  # with the levels that these rows lack
        labels = exact_labels(last.variable.expression, [label(level) for level in against.table.index])
        against = against._replace(table=against.table.set_axis(labels).reindex(table["level"]))

    has_order = any(_has_order(record, axis) for axis in effect.axes)
    if len(table) > plots.MOST_LABELS and not has_order:
        order = np.argsort(table["estimate"].to_numpy(), kind="stable")
        table, against = table.iloc[order], against and against._replace(table=against.table.iloc[order])
        plots.intervals(axes, np.arange(len(table)), table)
        plots.no_ticks(axes, len(table))
        return against
    plots.intervals(axes, np.arange(len(table)), table)
    plots.level_ticks(axes, [str(level).removesuffix(f" {PER_UNIT}") for level in table["level"]])
    return against


def _has_order(record: Record, axis: Axis) -> bool:
    """Return whether the order of a variable's values means something.

    A model does not know which categoricals were ordered. So only names in alphabetical order count as
    unordered, unless all have digits, as dates, bands and 2020Q1 do.
    """
    levels = record.encoding.factors.get(axis.variable.name)
    if levels is None:
        return axis.is_curve
    have_digits = all(any(map(str.isdigit, text)) for text in levels.labels)
    return have_digits or levels.labels != sorted(levels.labels)


def _argument(expression: Expression) -> str:
    return str(expression.part(expression.call.operands[0]) if expression.call else expression)


def _curves(axes: Any, effect: Effect) -> None:
    x = effect.axes[-1].labels
    tables = [effect.table[start : start + len(x)] for start in range(0, len(effect.table), len(x))]
    lines = [_band(axes, x, table, plots.INK if len(tables) == 1 else None) for table in tables]
    if len(tables) > 1:
        names = [
            str(table["level"].iloc[0]).removesuffix(f" {PER_UNIT}").rpartition(":")[0] for table in tables
        ]
        axes.legend(lines, map(plots.shortened, names), frameon=False, fontsize="small", ncols=2)
    axes.set_xlabel(plots.shortened(_argument(effect.axes[-1].variable.expression)))


def _band(axes: Any, x: Any, table: pd.DataFrame, colour: str | None) -> Any:
    (line,) = axes.plot(x, table["estimate"], color=colour)
    axes.fill_between(x, table["lower"], table["upper"], color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def _line(axes: Any, slope: pd.Series, against: Calibration, *, exponentiate: bool) -> None:
    """A slope over the data's range, measured from the mean."""
    assert against.places is not None
    is_known = against.table.index.notna()
    places, ends = against.places[is_known], slope[["estimate", "lower", "upper"]].astype(float)
    x = np.union1d(places, np.linspace(places.min(), places.max(), 41))
    middle = np.average(places, weights=against.table["weight"][is_known])
    with np.errstate(all="ignore"):
        table = pd.DataFrame(
            {k: end ** (x - middle) if exponentiate else end * (x - middle) for k, end in ends.items()}
        )
    _band(axes, x, table, plots.INK)
    axes.set_xlabel(plots.shortened(str(against.table.index.name)))
