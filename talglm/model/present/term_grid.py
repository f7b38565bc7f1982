"""The values at which `effects` shows a term, and the model's columns at those values.

Each variable of a term has an axis of values: its levels, one unit of it, or points along its curve. The
term's grid is every combination of them, with the last axis varying fastest.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.formula.coding.bases import Tensor
from talglm.formula.coding.column_runs import base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.levels import label
from talglm.formula.notation.terms import Term
from talglm.formula.notation.variables import Variable
from talglm.model.predict.addend_columns import design_at
from talglm.model.predict.plan import Addend, Plan
from talglm.model.present.table_notes import exact_labels

PER_UNIT = "per unit"
_POINTS = 50  # on a term's only curve
_POINTS_CROSSED = 9  # on each of several curves that interact
_POINTS_OF_SURFACE = 25  # on each of a tensor's first two variables
_SLICES = 4  # values of its third
_GRID_DIGITS = 6  # of a curve's range, so that its points are short to write


class GridAxis(NamedTuple):
    """The values that one variable of a term runs through, in their own order."""

    variable: Variable
    labels: list[Any]
    settings: Array  # for each value: its level number, a curve's columns, or 1 for a unit
    has_levels: bool = False
    is_curve: bool = False
    base: int = 0  # the place of the base level
    margins: tuple[Array, ...] = ()  # the points on each of a tensor's variables; its values combine them


class TermGrid(NamedTuple):
    """One term at every combination of the values of its variables."""

    term: Term
    axes: list[GridAxis]
    labels: list[Any]  # one for each combination
    design: Any  # sparse, combinations by all the model's columns; zero outside the term's


def term_grids(plan: Plan) -> Iterator[TermGrid]:
    """Yield the grid of each term that has columns, in the model's order."""
    fixed = (addend for addend in plan.addends if not addend.group)
    for term, addends in itertools.groupby(fixed, lambda addend: addend.term):
        axes = _axes_of(plan.encoding, term)
        combinations = itertools.product(*(axis.labels for axis in axes))
        labels = [_combined_label(combination) for combination in combinations]
        yield TermGrid(term, axes, labels, _design(list(addends), axes, plan.encoding.width))


def _axes_of(encoding: Encoding, term: Term) -> list[GridAxis]:
    """Return an axis for each variable of the term and for any that multiplies one. Curves come last."""
    variables = []
    always_true = []
    for variable in term:
        if variable.by:
            variables.append(variable.by)
            # A boolean that multiplies an i() has no columns for False.
            if variable.codes_itself and variable.by.name in encoding.booleans:
                always_true.append(variable.by)
        variables.append(variable)

    n_curves = sum(variable.is_basis for variable in variables)
    n_points = _POINTS if n_curves == 1 else _POINTS_CROSSED
    axes = []
    for variable in variables:
        if variable in always_true:
            axes.append(GridAxis(variable, [label(True)], np.array([1]), has_levels=True))
        else:
            axes.append(_axis(encoding, variable, n_points))
    return sorted(axes, key=lambda axis: axis.is_curve)


def _axis(encoding: Encoding, variable: Variable, n_points: int) -> GridAxis:
    """Return the values of a variable: its levels, one unit of it, or `n_points` along its curve."""
    levels = encoding.levels_of(variable)
    if levels:
        labels = exact_labels(variable.expression, levels.labels)
        base = base_of(variable, levels)
        return GridAxis(variable, labels, np.arange(len(levels)), has_levels=True, base=base)
    if variable.name in encoding.booleans:
        return GridAxis(variable, [label(False), label(True)], np.arange(2), has_levels=True)
    if not variable.is_basis:
        return GridAxis(variable, [PER_UNIT], np.ones(1))

    basis = encoding.bases[variable]
    learnt = variable.expression.learnt.get(variable.expression.text, {})
    if isinstance(basis, Tensor):
        return _surface_axis(variable, basis)
    span = learnt.get("knots") or learnt.get("range")
    if not span:  # raw powers, which learn nothing
        return GridAxis(variable, [f"power {n + 1}" for n in range(basis.width)], np.eye(basis.width))
    points = _rounded(np.linspace(span[0], span[-1], n_points))
    return GridAxis(variable, points.tolist(), basis(points), is_curve=True)


def _surface_axis(variable: Variable, basis: Tensor) -> GridAxis:
    """Return a tensor's values: an even grid in its first two variables, at a few values of any third."""
    first, second, *third = (margin.breaks for margin in basis.margins)
    margins = [_rounded(np.linspace(knots[0], knots[-1], _POINTS_OF_SURFACE)) for knots in (first, second)]
    # The knots are quantiles, so these are about the middles of equal shares of the distinct values.
    margins += [_rounded(np.quantile(knots, (np.arange(_SLICES) + 0.5) / _SLICES)) for knots in third]
    points = list(itertools.product(*(margin.tolist() for margin in margins)))
    labels = [_combined_label(point) for point in points]
    return GridAxis(variable, labels, basis(np.array(points).T), is_curve=True, margins=tuple(margins))


def _rounded(points: Array) -> Array:
    """Return increasing points with no more digits than their range calls for."""
    return points.round(_GRID_DIGITS - math.ceil(math.log10(points[-1] - points[0] or 1.0)))


def _combined_label(labels: tuple[Any, ...]) -> Any:
    """Return one label for a value of each axis, such as "a:b per unit". A lone point stays a number."""
    if len(labels) == 1:
        return labels[0]
    parts = [part for part in labels if part != PER_UNIT]
    joined = ":".join(f"{part:.15g}" if isinstance(part, float) else part for part in parts)
    if PER_UNIT in labels:
        return f"{joined} {PER_UNIT}".lstrip()
    return joined


def _design(addends: list[Addend], axes: list[GridAxis], width: int) -> Any:
    """Return the term's columns at each combination of the axes' values: sparse, combinations by `width`."""
    sizes = [len(axis.labels) for axis in axes]
    count = math.prod(sizes)
    places = np.indices(sizes).reshape(len(axes), count)  # of each combination on each axis
    settings = {axis.variable: axis.settings[..., at] for axis, at in zip(axes, places, strict=True)}
    return design_at(addends, settings, count, width)
