"""Draws a tensor smooth as heat maps over its first two variables.

It has one map, or *slice*, for each level that it is `by` and each value of any third variable.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import import_extra
from talglm.model.present.captions import plain_name
from talglm.model.present.effects_table import TermEffect
from talglm.model.present.plot_parts import LARGEST_LOG, ratio_ticks, wrapped
from talglm.model.present.term_grid import PER_UNIT

_MOST_SLICES = 12  # of one term
_VAGUE = 2.0  # times the term's median standard error; a larger one means that few rows are near
_VEIL = (1.0, 1.0, 1.0, 0.75)  # the white over such a part
_HATCHING = "#cccccc"
_CONTOURS = 6


class Slice(NamedTuple):
    """One heat map. Its arrays have the shape (values of the first variable, values of the second)."""

    name: str  # which of the term's slices it is; empty for the only one
    effect: Array  # on the linear predictor
    vagueness: Array  # the standard error over the term's median one
    limit: float  # the size of effect that has the deepest colour, in all the term's slices


def slices_of(effect: TermEffect, *, exponentiate: bool) -> list[Slice]:
    """Return the first few slices of a tensor's effect, whose table may be exponentiated."""
    *multipliers, surface = effect.axes
    first, second, *third = surface.margins
    shape = len(first), len(second)
    n_third = len(third[0]) if third else 1

    def by_slice(column: str) -> Array:
        """Return a column of the table, in which the third variable varies fastest, as slices of grids."""
        values = np.reshape(effect.table[column].to_numpy(float), (-1, *shape, n_third))
        return np.moveaxis(values, -1, 1).reshape(-1, *shape)

    with np.errstate(all="ignore"):
        estimates = np.log(by_slice("estimate")) if exponentiate else by_slice("estimate")
        errors = by_slice("se")
        vagueness = np.nan_to_num(errors / np.median(errors))  # zero for a model without standard errors
    # Far from the rows a surface may swing widely, and would take all the colours.
    is_clear = (vagueness <= _VAGUE) & np.isfinite(estimates)
    limit = float(np.abs(estimates[is_clear]).max(initial=TINY))

    choices = [[_setting(axis.variable.name, text) for text in axis.labels] for axis in multipliers]
    if third:
        name = str(surface.variable.expression.arguments[2])
        choices.append([f"{name} = {value:.4g}" for value in third[0]])
    names = [", ".join(settings) for settings in itertools.product(*choices)]
    if len(names) > _MOST_SLICES:
        names = [f"{name} ({number} of {len(names):,})" for number, name in enumerate(names, 1)]
    return [Slice(*parts, limit) for parts in zip(names[:_MOST_SLICES], estimates, vagueness, strict=False)]


def _setting(variable: str, text: str) -> str:
    """Return the words for one value of the variable that a tensor is `by`."""
    return f"{PER_UNIT} of {variable}" if text == PER_UNIT else f"{variable} = {text}"


def draw_slice(axes: Any, effect: TermEffect, drawn: Slice, *, exponentiate: bool) -> None:
    """Draw the heat map with its contours and its scale of colours. It is hatched where it is vague."""
    surface = effect.axes[-1]
    x, y = surface.margins[:2]
    image = axes.pcolormesh(
        x, y, drawn.effect.T, shading="gouraud", cmap="RdBu_r", vmin=-drawn.limit, vmax=drawn.limit
    )
    scale = axes.figure.colorbar(image, ax=axes, label="Ratio" if exponentiate else "Effect")
    ticks = _round_effects(drawn.limit, exponentiate=exponentiate)
    scale.set_ticks(ticks, labels=[f"{value:g}" for value in (np.exp(ticks) if exponentiate else ticks)])
    if np.ptp(drawn.effect) > 0:
        axes.contour(
            x, y, drawn.effect.T, ticks, colors="black", linewidths=0.4, linestyles="solid", alpha=0.5
        )
    if drawn.vagueness.max() > _VAGUE:
        levels = [_VAGUE, np.inf]
        veil = axes.contourf(x, y, drawn.vagueness.T, levels, colors=[_VEIL], hatches=["//"], zorder=2.1)
        veil.set(edgecolor=_HATCHING, linewidth=0)

    first, second = (wrapped(plain_name(each), 28) for each in surface.variable.expression.arguments[:2])
    axes.set(xlabel=first, ylabel=second)


def _round_effects(limit: float, *, exponentiate: bool) -> Array:
    """Return a few effects between ±`limit` that are round numbers, or whose ratios are."""
    if exponentiate:
        ends = np.exp(np.array([-1, 1]) * min(limit, LARGEST_LOG))
        ratios = np.asarray(ratio_ticks(*ends).tick_values(*ends))
        effects = np.log(ratios[ratios > 0])
    else:
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(_CONTOURS, symmetric=True)
        effects = locator.tick_values(-limit, limit)
    return np.asarray(effects[np.abs(effects) <= limit])
