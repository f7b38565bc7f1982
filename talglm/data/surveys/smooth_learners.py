"""What `s`, `te` and `ti` learn from the data: their knots, their centring and their penalties."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from talglm._types import Array
from talglm.data.surveys.learning import (
    Learner,
    Summarise,
    UnfitDataError,
    Values,
    extremes,
    range_of,
    require_distinct,
)
from talglm.formula.coding import bases, roughness
from talglm.formula.expressions.parsing import unparse
from talglm.formula.expressions.signatures import Call
from talglm.kernels.columns import expanded, spline_totals
from talglm.kernels.reducers.distributions import Distinct
from talglm.kernels.sums import Largest, Sums


def learn_smooth(k: int, compiled: bool) -> Learner[Values]:
    """Learn mgcv's "cr" basis: k knots at quantiles of the distinct values, and columns that sum to zero."""
    sums = yield _distinct_and_extremes
    distinct = _distinct_values(sums)
    knots = _smooth_knots(distinct, k)
    basis = roughness.curve_basis(knots)
    sums = yield partial(_column_totals, bases.interpolating(knots, basis.values), compiled)
    values = basis.values - sums["totals"] / sums["weight"]
    design_norm = np.abs(bases.interpolating(knots, np.eye(k))(distinct)).sum(axis=0).max()
    penalty = basis.roughness * design_norm**2
    return {"knots": knots.tolist(), "values": values.ravel().tolist(), "roughness": penalty.tolist()}


def learn_tensor(call: Call, compiled: bool) -> Learner[Values]:
    """Learn mgcv's `te` or `ti`: each margin's knots and basis, and each product's mean and roughness.

    A `te` sums to zero over the rows as a whole. A `ti` does not, but each of its margins does.
    """
    sums = yield partial(_of_each_margin, [_distinct_and_extremes] * len(call.operands))
    knots = []
    for number, (operand, k) in enumerate(zip(call.operands, call.by_margin("k"), strict=True)):
        try:
            knots.append(_smooth_knots(_distinct_values(sums[number]), int(k)))
        except UnfitDataError as error:
            raise UnfitDataError(f"for {unparse(operand)}, {error}") from None

    spaces = [np.eye(len(of_margin)) for of_margin in knots]  # the values at the knots of mgcv's own columns
    margins = [*map(roughness.whole_margin, knots)]
    if call.name == "ti":
        splines = map(bases.interpolating, knots, spaces)
        sums = yield partial(_of_each_margin, [partial(_column_totals, each, compiled) for each in splines])
        margin_means = [sums[number]["totals"] / sums[number]["weight"] for number in range(len(knots))]
        spaces = [*map(roughness.centred_space, margin_means)]
        margins = [*map(roughness.centred_margin, knots, margin_means)]

    sums = yield partial(_product_totals, [*map(bases.interpolating, knots, spaces)], compiled)
    penalties = roughness.of_products(margins) * sums["design norm"].value ** 2
    means = np.zeros(penalties.shape[1])
    if call.name == "te":  # its first product is a constant
        means = roughness.in_margins(sums["totals"] / sums["weight"], margins)[1:]
        penalties = penalties[:, 1:]
    return {
        "knots": [of_margin.tolist() for of_margin in knots],
        "values": [margin.values.tolist() for margin in margins],
        "means": means.tolist(),
        "roughness": penalties.tolist(),
    }


def _distinct_values(sums: Sums) -> Array:
    """Return in order the values that `_distinct_and_extremes` has kept."""
    return np.union1d(sums["distinct"].values, range_of(sums))


def _smooth_knots(distinct: Array, k: int) -> Array:
    """Return k knots at quantiles of the distinct values, or refuse too few of those."""
    advice = f"Write k={len(distinct)}" if len(distinct) > 2 else "Make it a factor"
    require_distinct(len(distinct), k, advice)
    return np.asarray(np.quantile(distinct, np.linspace(0, 1, k)))


# The summaries of one batch, which the learners yield.


def _distinct_and_extremes(x: Array, frequency: Array | None) -> Sums:
    return extremes(x, frequency) + Sums(distinct=Distinct.of(x))


def _column_totals(spline: bases.Spline, compiled: bool, x: Array, frequency: Array | None) -> Sums:
    """Summarise x by the total of each column of a cubic spline, and by the number of rows."""
    weights = np.ones(len(x)) if frequency is None else frequency
    return Sums(weight=weights.sum(), totals=spline_totals(spline, x, weights, compiled))


def _of_each_margin(summaries: Sequence[Summarise], x: Sequence[Array], frequency: Array | None) -> Sums:
    """Summarise each of a tensor's variables by itself, under its number."""
    sums = Sums()
    for number, (summarise, values) in enumerate(zip(summaries, x, strict=True)):
        sums[number] = summarise(values, frequency)
    return sums


def _product_totals(
    splines: Sequence[bases.Spline], compiled: bool, x: Sequence[Array], frequency: Array | None
) -> Sums:
    """Summarise the products of the splines' columns: their totals, and the design's ∞-norm.

    The totals have an axis for each margin, the last first.
    """
    weights = np.ones(len(x[0])) if frequency is None else frequency
    margins = [expanded(spline, values, compiled) for spline, values in zip(splines, x, strict=True)]
    first, second, *third = margins
    slices = third[0] * weights if third else [weights]  # so that the products are never written out
    totals = np.array([np.dot(second * row_weights, first.T) for row_weights in slices])
    row_sums = reduce(np.multiply, (np.abs(margin).sum(axis=0) for margin in margins))
    sums = Sums(weight=weights.sum(), totals=totals.reshape([len(margin) for margin in reversed(margins)]))
    sums["design norm"] = Largest(row_sums.max())
    return sums
