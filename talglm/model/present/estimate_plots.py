"""Pictures of a fit that need no data: its coefficients, and the steps by which it reached them."""

from typing import Any

import numpy as np
import pandas as pd

from talglm.inference.record import Record
from talglm.kernels.request import FileRead, Read
from talglm.model.describe.coefficient_tables import belongs_to_smooth, coefficient_table, statistic_name
from talglm.model.describe.number_formats import format_percent
from talglm.model.present.level_axes import LevelAxes, sideways_height
from talglm.model.present.plot_parts import INK, MOST_LABELS, tidy

_SHORTEST_STEP = 1e-16  # a step of zero has no place on a logarithmic axis


def draw_coefficients(record: Record, axes: Any, level: float, *, exponentiate: bool, resize: bool) -> Any:
    """Draw a point and an interval for each finite slope, from the top down, and return the axes.

    With `resize`, the figure gets the height that its rows need.
    """
    table = coefficient_table(record, level, exponentiate=exponentiate)
    can_be_drawn = ~np.isnan(record.coefficients) & ~record.separated & ~belongs_to_smooth(record)
    is_slope = can_be_drawn & record.coordinates.is_slope  # an intercept would only squeeze the others
    table = table[is_slope if is_slope.any() else can_be_drawn]
    if len(table) > MOST_LABELS:
        table, title = _strongest(record, table, exponentiate=exponentiate)
        axes.set_title(title, loc="left", fontsize="medium")
    if resize:
        axes.figure.set_figheight(sideways_height(list(table.index)))

    along = LevelAxes.sideways(axes, list(table.index))
    along.reference(1 if exponentiate else 0)
    along.estimates(table)
    label = "Ratio" if exponentiate else "Estimate"
    if table["se"].notna().any():
        label += f", with its {format_percent(level)} interval"
    return along.finish(label, are_ratios=exponentiate)


def _strongest(record: Record, table: pd.DataFrame, *, exponentiate: bool) -> tuple[pd.DataFrame, str]:
    """Return as many rows of a coefficient table as can be labelled, and a title that says which they are."""
    if table["se"].notna().any():
        strength = table[statistic_name(record)]
        which = "furthest from no effect, in standard errors"
    else:
        strength = np.log(table["estimate"]) if exponentiate else table["estimate"]
        which = "largest"
    is_shown = table.index.isin(strength.abs().nlargest(MOST_LABELS).index)
    return table.loc[is_shown], f"The {MOST_LABELS} of {len(table):,} that are {which}"


def _ended_on_files(read: Read) -> bool:
    return isinstance(read, FileRead) and bool(np.isfinite(read.step))


def draw_convergence(record: Record, axes: Any) -> Any:
    """Draw the length of the step after each pass that made one, and return the axes.

    A fit from summaries may have made its step after reading only some files.
    """
    steps = np.array([read.step for read in record.history if read.is_pass or _ended_on_files(read)])
    passes = np.arange(1, len(steps) + 1)
    has_step = np.isfinite(steps)
    lengths = np.maximum(steps[has_step], _SHORTEST_STEP)
    axes.semilogy(passes[has_step], lengths, "o-", color=INK, markersize=4)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set(xlabel="Pass over the data", ylabel="Step, in standard errors", xlim=(0.5, len(steps) + 0.5))
    return tidy(axes, "y")
