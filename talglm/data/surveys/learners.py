"""What `scale`, `poly`, `bs`, `ns`, `cut`, `lump` and the parts of dates learn from the data.

`learning.py` says what a learner is.
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.data.encode.keys import Counts
from talglm.data.surveys.learning import Learner, UnfitDataError, Values, extremes, range_of, require_distinct
from talglm.data.surveys.smooth_learners import learn_smooth, learn_tensor
from talglm.formula.expressions.bands import OTHER
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.signatures import Call
from talglm.kernels.reducers.distributions import Histogram, Quadrature, ordered_bits, tabled
from talglm.kernels.sums import Sums

_GLANCE = 1000  # rows, that show whether a batch may have few distinct values
_WIDENING = 1e-3  # of the range, at each end of R's bands of equal width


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
            return learn_smooth(int(call.options["k"]), compiled)
        case "te" | "ti":
            return learn_tensor(call, compiled)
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
            require_distinct(len(rule.nodes), 2, "")
            scale = np.sqrt(rule.weights @ (rule.nodes - center) ** 2 / max(rule.weights.sum() - 1, 1))
    return {"center": [float(center)], "scale": [float(scale or 1)]}


def _learn_polynomials(degree: int) -> Learner[Values]:
    """Learn the recurrence of the polynomials that are orthonormal over the rows, and the range of x."""
    sums = yield partial(_quadrature_and_extremes, degree + 1)
    rule = sums["rule"]
    require_distinct(len(rule.nodes), degree + 1, "Lower the degree")
    alpha, beta = rule.recurrence()
    return {"alpha": alpha[:-1].tolist(), "beta": beta.tolist(), "range": [*range_of(sums)]}


def _learn_equal_bands(count: int) -> Learner[Values]:
    """Learn the breaks of R's `cut(x, count)`, which divide the range of x evenly."""
    sums = yield extremes
    low, high = range_of(sums)
    require_distinct(len({low, high}), 2, "")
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
        boundary = boundary or [*range_of(sums)]
        histogram = sums[span]
        if not histogram.shift:  # each bin is then one value; otherwise there are very many
            needed = count + int(options.get("degree", 1)) + 1
            require_distinct(len(histogram.bins), needed, "Use fewer columns")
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


def _key(value: float) -> int:
    """Return a float's *key*: an integer that sorts as the floats do, by which histograms bin them."""
    return int(ordered_bits(np.array(value + 0.0).view(np.int64)))


# The summaries of one batch, which the learners yield.


def _quadrature(size: int, x: Array, frequency: Array | None) -> Sums:
    """Summarise x by at most `size` weighted nodes, which have its moments up to the power 2 size − 1."""
    if len(np.unique(x[:_GLANCE])) <= size:  # only then is it worth a sort to count the distinct values
        x, frequency = tabled(x, frequency)
    return Sums(rule=Quadrature.of(x, np.ones(len(x)) if frequency is None else frequency, size))


def _quadrature_and_extremes(size: int, x: Array, frequency: Array | None) -> Sums:
    return _quadrature(size, x, frequency) + extremes(x, frequency)


def _histograms(spans: Sequence[tuple[int, int]], x: Array, frequency: Array | None) -> Sums:
    """Summarise x by its extremes, and by a histogram of its keys within each span, ends included."""
    keys = ordered_bits(x.view(np.int64))
    is_inside = reduce(np.logical_or, ((low <= keys) & (keys <= high) for low, high in spans))
    keys, weights = tabled(keys[is_inside], None if frequency is None else frequency[is_inside])
    sums = extremes(x, frequency)
    for low, high in spans:
        inside = slice(np.searchsorted(keys, low), np.searchsorted(keys, high, "right"))
        sums[low, high] = Histogram.of(keys[inside].copy(), weights[inside].copy())
    return sums


def _counts(values: pa.Array, frequency: Array | None) -> Sums:
    return Sums(counts=Counts.of("lump()", values, frequency))
