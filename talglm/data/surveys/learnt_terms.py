"""What `scale`, `poly`, `bs`, `ns`, `s`, `cut` and `lump` learn from the data, reading only their columns.

Each is a generator. It yields a function that summarises a batch of its argument, and is sent the sum of
those over all the rows. One read serves all that are waiting.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import empty_batch, value_type
from talglm.data.encode.keys import Counts
from talglm.data.encode.row_filter import filtered
from talglm.data.source import Surveys, Types
from talglm.errors import DataError
from talglm.formula.coding import bases
from talglm.formula.expressions.bands import OTHER
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.signatures import Call
from talglm.formula.expressions.values import as_numbers
from talglm.formula.spec import Spec
from talglm.kernels.columns import expanded
from talglm.kernels.reducers.distributions import Distinct, Histogram, Quadrature, ordered_bits, tabled
from talglm.kernels.stepping import Stepper
from talglm.kernels.sums import Largest, Sums
from talglm.kernels.tallies import no_rows

T = TypeVar("T")
Summarise = Callable[[Any, Array | None], Sums]
"""From a batch's values, none of them missing, and their frequencies."""
Learning = Generator[Summarise, Sums, T]
Values = dict[str, list[Any]]

_GLANCE = 1000  # rows
_WIDENING = 1e-3  # of the range, at each end of R's bands of equal width


class _LackError(ValueError):
    """The data does not allow the term."""


@dataclass(frozen=True)
class _Question:
    argument: Expression
    summarise: Summarise
    has_levels: bool

    def of(self, batch: pa.RecordBatch, frequency: Array | None) -> Sums | None:
        values: Any = evaluate(self.argument, batch)
        if self.has_levels:
            is_used = ~np.asarray(values.is_null(nan_is_null=True))
        else:
            is_used = np.isfinite(values := as_numbers(values) + 0.0)  # -0.0 is no other value
        if frequency is not None:
            frequency = frequency[is_used := is_used & (frequency > 0) & (frequency < np.inf)]
        if not is_used.all():
            values = values.take(np.flatnonzero(is_used))
        return self.summarise(values, frequency) if len(values) else None


@dataclass(frozen=True)
class _LearningSurvey:
    spec: Spec
    all_types: Types
    asked: Mapping[str, _Question]  # by the text of the call

    @property
    def types(self) -> Types:
        roles = (self.spec.roles[role] for role in ("filter", "freq_weights") if role in self.spec.roles)
        expressions = (*(each.argument for each in self.asked.values()), *roles)
        return {column: self.all_types[column] for each in expressions for column in each.columns}

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        batch, counts = filtered(self.spec, batch), self.spec.roles.get("freq_weights")
        frequency = as_numbers(evaluate(counts, batch)) if counts else None
        for text, asked in self.asked.items():
            if (summary := asked.of(batch, frequency)) is not None:
                sums.add(text, summary)


def learn(spec: Spec, types: Mapping[str, pa.DataType], compiled: bool) -> Surveys[Spec]:
    """The spec with all that it needs. A call that is inside another is learnt first."""
    running: dict[str, Stepper[Summarise, Sums, Values]] = {}
    sums = Sums()
    while ready := dict(_ready(spec)):
        asked, learnt = {}, dict(spec.learnt)
        for text, (within, call) in ready.items():
            argument = within.part(call.operands[0])
            try:
                if text not in running:
                    kind = evaluate(argument, empty_batch(types)).type
                    running[text] = Stepper(_learning(call, kind, compiled))
                elif text in sums:
                    running[text].send(sums[text])
                else:
                    raise no_rows(spec, [str(argument)])
            except _LackError as error:
                raise DataError(f"Cannot use {within.as_typed}: {error}.") from None
            if running[text].is_done:
                learnt[text] = running[text].outcome
            else:
                asked[text] = _Question(argument, running[text].question, call.name == "lump")
        spec = spec.with_learnt(learnt)
        sums = (yield _LearningSurvey(spec, types, asked)) if asked else Sums()
    return spec


def _ready(spec: Spec) -> Iterator[tuple[str, tuple[Expression, Call]]]:
    learnt = spec.learnt
    for expression in spec.expressions():
        for text, call in expression.learners.items():
            if text not in learnt and expression.part(call.operands[0]).learners.keys() <= learnt.keys():
                yield text, (expression, call)


def _learning(call: Call, kind: pa.DataType, compiled: bool) -> Learning[Values]:
    match call.name:
        case "scale" | "center":
            return _scale(call.options.get("center", True), call.options.get("scale", False))
        case "poly":
            return _poly(int(call.options["degree"]))
        case "cut":
            return _equal_bands(int(call.options["breaks"]))
        case "lump":
            return _common_levels(call.options["min_rows"], kind)
        case "s":
            return _smooth(int(call.options["k"]), compiled)
        case "bs" | "ns":
            return _knots(call)
    return _zone(kind)


def _zone(kind: pa.DataType) -> Learning[Values]:
    yield from ()  # the type has it
    return {"zone": [getattr(value_type(kind), "tz", None) or ""]}


def _require_distinct(count: int, needed: int, advice: str) -> None:
    if count < needed:
        advice = advice if count > 1 else "Leave it out"
        raise _LackError(f"it needs {needed} distinct values, and the rows have {count}. {advice}")


def _quadrature(size: int, x: Array, frequency: Array | None) -> Sums:
    if len(np.unique(x[:_GLANCE])) <= size:  # only then is it worth a sort to count the distinct values
        x, frequency = tabled(x, frequency)
    return Sums(rule=Quadrature.of(x, np.ones(len(x)) if frequency is None else frequency, size))


def _scale(center: float, scale: float) -> Learning[Values]:
    """As in R, the spread is about whatever centre is used, and divides by n − 1."""
    if center is True or scale is True:
        rule = (yield partial(_quadrature, 2))["rule"]
        center = float(np.average(rule.nodes, weights=rule.weights)) if center is True else center
        if scale is True:
            _require_distinct(len(rule.nodes), 2, "")
            scale = np.sqrt(rule.weights @ (rule.nodes - center) ** 2 / max(rule.weights.sum() - 1, 1))
    return {"center": [float(center)], "scale": [float(scale or 1)]}


def _moments(size: int, x: Array, frequency: Array | None) -> Sums:
    return _quadrature(size, x, frequency) + _extremes(x, frequency)


def _poly(degree: int) -> Learning[Values]:
    rule = (sums := (yield partial(_moments, degree + 1)))["rule"]
    _require_distinct(len(rule.nodes), degree + 1, "Lower the degree")
    alpha, beta = rule.recurrence()
    return {"alpha": alpha[:-1].tolist(), "beta": beta.tolist(), "range": [*_range(sums)]}


def _extremes(x: Array, frequency: Array | None) -> Sums:
    return Sums(extremes=Largest(np.array([-x.min(), x.max()])))


def _range(sums: Sums) -> tuple[float, float]:
    negated, greatest = sums["extremes"].value.tolist()
    return 0.0 - negated, greatest


def _equal_bands(count: int) -> Learning[Values]:
    low, high = _range((yield _extremes))
    _require_distinct(len({low, high}), 2, "")
    breaks = np.linspace(low, high, count + 1)
    breaks[[0, -1]] += _WIDENING * (high - low) * np.array([-1, 1])
    return {"breaks": breaks.tolist()}


def _key(value: float) -> int:
    return int(ordered_bits(np.array(value + 0.0).view(np.int64)))


def _histograms(spans: Sequence[tuple[int, int]], x: Array, frequency: Array | None) -> Sums:
    keys = ordered_bits(x.view(np.int64))
    is_inside = reduce(np.logical_or, ((low <= keys) & (keys <= high) for low, high in spans))
    keys, weights = tabled(keys[is_inside], None if frequency is None else frequency[is_inside])
    sums = _extremes(x, frequency)
    for low, high in spans:
        inside = slice(np.searchsorted(keys, low), np.searchsorted(keys, high, "right"))
        sums[low, high] = Histogram.of(keys[inside].copy(), weights[inside].copy())
    return sums


def _quantiles(whole: Histogram, span: tuple[int, int], shares: Array) -> Learning[Array]:
    """R's type 7, exactly. Each read narrows the bins that hold the ranks, until they are values."""
    places = max(whole.weights.sum() - 1, 0) * shares
    cells = [whole.find(rank) for rank in np.append(np.floor(places), np.ceil(places))]
    cells = [(max(low, span[0]), min(high, span[1]), rank) for low, high, rank in cells]
    while spans := sorted({(low, high) for low, high, _ in cells if low < high}):
        closer = yield partial(_histograms, spans)
        cells = [closer[cell[:2]].find(cell[2]) if cell[0] < cell[1] else cell for cell in cells]
    below, above = ordered_bits(np.array([cell[0] for cell in cells], np.int64)).view(float).reshape(2, -1)
    return np.where(below == above, below, (1 - places % 1) * below + places % 1 * above)


def _knots(call: Call) -> Learning[Values]:
    """Of bs or ns: the inner knots between the two of the boundary."""
    options, count = call.options, call.n_inner_knots
    inner = sorted(map(float, listed([] if options["knots"] is None else options["knots"])))
    boundary = [*map(float, options["Boundary.knots"] or ())]
    if not boundary or len(inner) < count:
        span = _key(boundary[0] if boundary else -np.inf), _key(boundary[1] if boundary else np.inf)
        sums = yield partial(_histograms, [span])
        boundary, whole = boundary or [*_range(sums)], sums[span]
        if not whole.shift:  # or else there are very many
            _require_distinct(len(whole.bins), count + int(options.get("degree", 1)) + 1, "Use fewer columns")
        if len(inner) < count:
            inner = (yield from _quantiles(whole, span, np.linspace(0, 1, count + 2)[1:-1])).tolist()
    if inner and not boundary[0] <= inner[0] <= inner[-1] <= boundary[1]:
        raise _LackError(
            f"its knots must lie within the boundary, from {boundary[0]:g} to {boundary[1]:g}. Drop those "
            "outside, or give Boundary.knots"
        )
    return {"knots": [boundary[0], *inner, boundary[1]]}


def _distinct(x: Array, frequency: Array | None) -> Sums:
    return _extremes(x, frequency) + Sums(distinct=Distinct.of(x))


def _totals(basis: bases.Basis, compiled: bool, x: Array, frequency: Array | None) -> Sums:
    weights = np.ones(len(x)) if frequency is None else frequency
    return Sums(weight=weights.sum(), totals=np.dot(expanded(basis, x, compiled), weights))


def _smooth(k: int, compiled: bool) -> Learning[Values]:
    """mgcv's "cr": knots at quantiles of the distinct values, and columns that sum to zero."""
    sums = yield _distinct
    distinct = np.union1d(sums["distinct"].values, _range(sums))
    _require_distinct(
        len(distinct), k, f"Write k={len(distinct)}" if len(distinct) > 2 else "Make it a factor"
    )
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    values, roughness = bases.by_roughness(knots)
    sums = yield partial(_totals, bases.interpolating(knots, values), compiled)
    values -= sums["totals"] / sums["weight"]
    return {"knots": knots.tolist(), "values": values.ravel().tolist(), "roughness": roughness.tolist()}


def _counts(values: pa.Array, frequency: Array | None) -> Sums:
    return Sums(counts=Counts.of("lump()", values, frequency))


def _common_levels(min_rows: float, kind: pa.DataType) -> Learning[Values]:
    """In the order that they would have had without `lump`."""
    levels, rows = (yield _counts)["counts"].in_order(kind)
    if not len(common := levels.values.filter(rows >= min_rows)):
        raise _LackError(f"its commonest level has only {rows.max():,.0f} rows. Lower min_rows")
    if len(common) >= limits.FACTOR_LEVELS:
        raise _LackError(f"it leaves {len(common):,} levels, too many for a factor. Raise min_rows")
    return {"levels": [level for level in common.to_pylist() if level != OTHER]}
