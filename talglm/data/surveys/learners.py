"""What `scale`, `poly`, `bs`, `ns`, smooths, `cut`, `lump` and the parts of dates learn from the data.

Each *learner* is a generator. It yields a function that summarises a batch of its argument, and is sent the
sum of those summaries over all the rows. So each yield costs a read. It returns what it has learnt, as lists
that a model file can store: `scale(x)` may return {"center": [41.5], "scale": [12.0]}.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.data.encode.keys import Counts
from talglm.formula.coding import bases, roughness
from talglm.formula.expressions.bands import OTHER
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.parsing import unparse
from talglm.formula.expressions.signatures import Call
from talglm.kernels.columns import expanded, spline_totals
from talglm.kernels.reducers.distributions import Distinct, Histogram, Quadrature, ordered_bits, tabled
from talglm.kernels.sums import Largest, Sums

T = TypeVar("T")
Summarise = Callable[[Any, Array | None], Sums]
"""A function of a batch's values, none of them missing, and their frequencies if the rows are counted.
A tensor's values are a list, with an array for each of its variables."""
Learner = Generator[Summarise, Sums, T]
Values = dict[str, list[Any]]
"""What one call has learnt."""

_GLANCE = 1000  # rows, that show whether a batch may have few distinct values
_WIDENING = 1e-3  # of the range, at each end of R's bands of equal width


class UnfitDataError(ValueError):
    """The data does not allow the term. The message says why, and whoever catches it says which term."""


def learner_for(call: Call, kind: pa.DataType, compiled: bool) -> Learner[Values]:
    """Return the learner for a call that learns. `kind` is the type of its argument."""
    match call.name:
        case "scale" | "center":
            return _learn_scale(call.options.get("center", True), call.options.get("scale", False))
        case "poly":
            return _learn_polynomials(int(call.options["degree"]))
        case "cut":
            return _learn_equal_bands(int(call.options["breaks"]))
        case "lump":
            return _learn_common_levels(call.options["min_rows"], kind)
        case "s":
            return _learn_smooth(int(call.options["k"]), compiled)
        case "te" | "ti":
            return _learn_tensor(call, compiled)
        case "bs" | "ns":
            return _learn_knots(call)
    return _learn_zone(kind)


def _learn_zone(kind: pa.DataType) -> Learner[Values]:
    """Learn the time zone in which the parts of a date are taken."""
    yield from ()  # the type has it, so there is nothing to read
    return {"zone": [getattr(value_type(kind), "tz", None) or ""]}


def _learn_scale(center: float, scale: float) -> Learner[Values]:
    """Learn a centre and a scale. Each is True if it is to be learnt, False for none, or else given.

    As in R, scale² = Σ (x − center)² / (n − 1), whatever centre is used.
    """
    if center is True or scale is True:
        sums = yield partial(_quadrature, 2)
        rule = sums["rule"]
        if center is True:
            center = float(np.average(rule.nodes, weights=rule.weights))
        if scale is True:
            _require_distinct(len(rule.nodes), 2, "")
            scale = np.sqrt(rule.weights @ (rule.nodes - center) ** 2 / max(rule.weights.sum() - 1, 1))
    return {"center": [float(center)], "scale": [float(scale or 1)]}


def _learn_polynomials(degree: int) -> Learner[Values]:
    """Learn the recurrence of the polynomials that are orthonormal over the rows, and the range of x."""
    sums = yield partial(_quadrature_and_extremes, degree + 1)
    rule = sums["rule"]
    _require_distinct(len(rule.nodes), degree + 1, "Lower the degree")
    alpha, beta = rule.recurrence()
    return {"alpha": alpha[:-1].tolist(), "beta": beta.tolist(), "range": [*_range(sums)]}


def _learn_equal_bands(count: int) -> Learner[Values]:
    """Learn the breaks of R's `cut(x, count)`, which divide the range of x evenly."""
    sums = yield _extremes
    low, high = _range(sums)
    _require_distinct(len({low, high}), 2, "")
    breaks = np.linspace(low, high, count + 1)
    breaks[[0, -1]] += _WIDENING * (high - low) * np.array([-1, 1])
    return {"breaks": breaks.tolist()}


def _learn_common_levels(min_rows: float, kind: pa.DataType) -> Learner[Values]:
    """Learn the levels that have at least `min_rows`, in the order that they would have without `lump`."""
    sums = yield _counts
    levels, rows = sums["counts"].in_order(kind)
    common = levels.values.filter(rows >= min_rows)
    if not len(common):
        raise UnfitDataError(f"its commonest level has only {rows.max():,.0f} rows. Lower min_rows")
    if len(common) >= limits.FACTOR_LEVELS:
        raise UnfitDataError(f"it leaves {len(common):,} levels, too many for a factor. Raise min_rows")
    return {"levels": [level for level in common.to_pylist() if level != OTHER]}


def _learn_smooth(k: int, compiled: bool) -> Learner[Values]:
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


def _learn_tensor(call: Call, compiled: bool) -> Learner[Values]:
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
    return np.union1d(sums["distinct"].values, _range(sums))


def _smooth_knots(distinct: Array, k: int) -> Array:
    """Return k knots at quantiles of the distinct values, or refuse too few of those."""
    advice = f"Write k={len(distinct)}" if len(distinct) > 2 else "Make it a factor"
    _require_distinct(len(distinct), k, advice)
    return np.asarray(np.quantile(distinct, np.linspace(0, 1, k)))


def _learn_knots(call: Call) -> Learner[Values]:
    """Learn the knots of a `bs` or `ns`: the inner ones, between the two of the boundary.

    Unless they are given, the boundary is the range of x, and the inner knots are quantiles within it.
    """
    options = call.options
    count = call.n_inner_knots
    inner = [] if options["knots"] is None else sorted(map(float, listed(options["knots"])))
    boundary = [*map(float, options["Boundary.knots"] or ())]
    if not boundary or len(inner) < count:
        low, high = boundary or (-np.inf, np.inf)
        span = _key(low), _key(high)
        sums = yield partial(_histograms, [span])
        boundary = boundary or [*_range(sums)]
        histogram = sums[span]
        if not histogram.shift:  # each bin is then one value; otherwise there are very many
            needed = count + int(options.get("degree", 1)) + 1
            _require_distinct(len(histogram.bins), needed, "Use fewer columns")
        if len(inner) < count:
            quantiles = yield from _quantiles(histogram, span, np.linspace(0, 1, count + 2)[1:-1])
            inner = quantiles.tolist()
    if inner and not boundary[0] <= inner[0] <= inner[-1] <= boundary[1]:
        raise UnfitDataError(
            f"its knots must lie within the boundary, from {boundary[0]:g} to {boundary[1]:g}. Drop those "
            "outside, or give Boundary.knots"
        )
    return {"knots": [boundary[0], *inner, boundary[1]]}


def _quantiles(histogram: Histogram, span: tuple[int, int], shares: Array) -> Learner[Array]:
    """Learn R's quantiles of type 7 exactly, for the values whose keys are within `span`.

    The quantile for a share p interpolates between the values of the ranks on each side of (n − 1) p. The
    histogram gives the bin that holds each rank, and each read narrows those bins, until they are values.
    """
    places = max(histogram.weights.sum() - 1, 0) * shares
    # Each cell has a bin's least key, its greatest key, and the wanted rank within it.
    cells = [histogram.find(rank) for rank in np.append(np.floor(places), np.ceil(places))]
    cells = [(max(low, span[0]), min(high, span[1]), rank) for low, high, rank in cells]
    while any(low < high for low, high, _ in cells):
        wide = sorted({(low, high) for low, high, _ in cells if low < high})
        finer = yield partial(_histograms, wide)
        for number, (low, high, rank) in enumerate(cells):
            if low < high:
                cells[number] = finer[low, high].find(rank)
    keys = np.array([low for low, _, _ in cells], np.int64)
    below, above = ordered_bits(keys).view(float).reshape(2, -1)
    fraction = places % 1
    return np.where(below == above, below, (1 - fraction) * below + fraction * above)


def _require_distinct(count: int, needed: int, advice: str) -> None:
    """Refuse an argument that has fewer distinct values than the term needs."""
    if count < needed:
        advice = advice if count > 1 else "Leave it out"
        raise UnfitDataError(f"it needs {needed} distinct values, and the rows have {count}. {advice}")


def _key(value: float) -> int:
    """Return a float's *key*: an integer that sorts as the floats do, by which histograms bin them."""
    return int(ordered_bits(np.array(value + 0.0).view(np.int64)))


def _range(sums: Sums) -> tuple[float, float]:
    """Return the least and the greatest value, from the sum of `_extremes`."""
    negated, greatest = sums["extremes"].value.tolist()
    return 0.0 - negated, greatest


# The summaries of one batch, which the learners yield.


def _extremes(x: Array, frequency: Array | None) -> Sums:
    """Summarise the range of x. The least is negated, so that both ends merge by their maximum."""
    return Sums(extremes=Largest(np.array([-x.min(), x.max()])))


def _quadrature(size: int, x: Array, frequency: Array | None) -> Sums:
    """Summarise x by at most `size` weighted nodes, which have its moments up to the power 2 size − 1."""
    if len(np.unique(x[:_GLANCE])) <= size:  # only then is it worth a sort to count the distinct values
        x, frequency = tabled(x, frequency)
    return Sums(rule=Quadrature.of(x, np.ones(len(x)) if frequency is None else frequency, size))


def _quadrature_and_extremes(size: int, x: Array, frequency: Array | None) -> Sums:
    return _quadrature(size, x, frequency) + _extremes(x, frequency)


def _distinct_and_extremes(x: Array, frequency: Array | None) -> Sums:
    return _extremes(x, frequency) + Sums(distinct=Distinct.of(x))


def _histograms(spans: Sequence[tuple[int, int]], x: Array, frequency: Array | None) -> Sums:
    """Summarise x by its extremes, and by a histogram of its keys within each span, ends included."""
    keys = ordered_bits(x.view(np.int64))
    is_inside = reduce(np.logical_or, ((low <= keys) & (keys <= high) for low, high in spans))
    keys, weights = tabled(keys[is_inside], None if frequency is None else frequency[is_inside])
    sums = _extremes(x, frequency)
    for low, high in spans:
        inside = slice(np.searchsorted(keys, low), np.searchsorted(keys, high, "right"))
        sums[low, high] = Histogram.of(keys[inside].copy(), weights[inside].copy())
    return sums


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


def _counts(values: pa.Array, frequency: Array | None) -> Sums:
    return Sums(counts=Counts.of("lump()", values, frequency))
