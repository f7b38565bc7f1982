"""Actual against expected: by the prediction, which also gives the Lorenz curve, or by any column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import empty_batch, is_number
from talglm.data.encode.keys import check_keys
from talglm.data.source import Source
from talglm.data.surveys.level_scan import Found
from talglm.errors import DataError, check_number
from talglm.families.exponential import Exponential
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN, Levels, level_values
from talglm.formula.expressions.one_sided import check_key
from talglm.formula.expressions.values import decoded, is_time
from talglm.formula.spec import Spec, key_of
from talglm.inference.record import Record
from talglm.kernels.reducers.distributions import Histogram
from talglm.kernels.sums import Largest, Sums, sum_by_key
from talglm.model.diagnose.binning import EXACT_INTEGER, ByValue, equal_starts, histogram_of, places_of
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import Fitted, ScoredRows, open_rows
from talglm.supported import Feature, require_possible

WEIGHT, OBSERVED, PREDICTED, VARIANCE, PLACE = range(5)
"""The sums of a bin. The last is of the value that the bins are by, times the weight."""
_FINE_BINS, _COARSE_BINS = 1 << 15, 1 << 12  # for the scores, which depend on the order; and for pictures
_LORENZ_POINTS = 200
_LEAST_SPREAD = 1e-11  # of values on an axis, relative to their size


def _amounts(rows: Fitted) -> Array:
    """Rows by classes by the sums before PLACE."""
    family, block, mean = rows.layout.family, rows.x.block, rows.mean
    if isinstance(family, Exponential):
        observed, variance = block.y[None], family.variance(mean)[0]
    else:
        observed, variance = block.y == np.arange(len(mean))[:, None], mean * (1 - mean)
    return np.asarray(block.weigh(np.array(np.broadcast_arrays(rows.size, observed, mean, variance))).T)


def _with_places(amounts: Array, places: Array) -> Array:
    """Return a row of all the sums for each row of the data, class after class."""
    weighted = amounts[..., WEIGHT] * places.reshape(-1, *[1] * (amounts.ndim - 2))
    return np.concatenate([amounts, weighted[..., None]], axis=-1).reshape(len(places), -1)


def add_ranked(rows: Fitted, sums: Sums, name: str = "ranked") -> None:
    """Add the sums in fine bins of each class's prediction, or of the predicted rate."""
    sums.add("most negative", Largest(-rows.x.block.y.min()))
    amounts, most = _amounts(rows), _FINE_BINS if len(rows.mean) == 1 else _COARSE_BINS
    for k, mean in enumerate(rows.mean):
        rate = mean / rows.size
        rate = rate.astype(np.float32).astype(float) if rows.exposure else rate  # so that equal rates tie
        sums.add((name, k), histogram_of(rate, _with_places(amounts[:, k], rate), most))


def lorenz_of(ranked: Array) -> Array:
    """The shares of the weight and of the response, from the least prediction up."""
    totals = np.pad(ranked[:, [WEIGHT, OBSERVED]].cumsum(axis=0), ((1, 0), (0, 0)))
    return np.asarray(totals / totals[-1])


def gini_of(ranked: Array) -> float:
    weight, observed = lorenz_of(ranked).T
    return float(1 - 2 * np.trapezoid(observed, weight))


@dataclass(frozen=True)
class _ByLevel:
    found: Found
    values: pa.Array
    table: Array

    def __add__(self, other: "_ByLevel") -> "_ByLevel":
        both = pa.concat_arrays([self.values, other.values]).dictionary_encode()
        _, table = sum_by_key(both.indices.to_numpy(), np.vstack([self.table, other.table]))
        return _ByLevel(self.found + other.found, both.dictionary, table)


@dataclass(frozen=True)
class By:
    """The sums by the levels of an expression, or by bins of its values."""

    expression: Expression
    has_levels: bool

    def __call__(self, rows: Fitted, sums: Sums) -> None:
        values, amounts = evaluate(self.expression, rows.batch), _amounts(rows)
        if (is_missing := np.asarray(values.is_null(nan_is_null=True))).any():
            sums.add((self, "missing"), np.pad(amounts[is_missing].sum(axis=0), ((0, 0), (0, 1))).ravel())
            values, amounts = values.filter(~is_missing), amounts[~is_missing]
        if len(values) and not self.has_levels:
            values = decoded(values)
            sums.add(self, ByValue.of(values, _with_places(amounts, places_of(values))))
        elif len(values):
            encoded = values.dictionary_encode()
            flat = np.pad(amounts, ((0, 0), (0, 0), (0, 1))).reshape(len(values), -1)
            seen, table = sum_by_key(encoded.indices.to_numpy(), flat)
            found = Found.of(str(self.expression), limits.GROUP_LEVELS, values)
            sums.add(self, _ByLevel(found, level_values(encoded.dictionary).take(seen), table))
            check_keys("by", self.expression, limits.SEGMENTS, len(sums[self].values))


class Calibration(NamedTuple):
    """For one response, or one class."""

    table: pd.DataFrame  # weight, observed, predicted and se
    places: Array | None  # of bins: the mean of the value that they are by
    name: str = ""  # of the class
    borders: Array | None = None  # of bins by a value: halfway from each one to the next
    is_dated: bool = False  # places and borders are days


def _calibrations(
    record: Record, sums: Array, index: pd.Index, *, has_places: bool, first: int = 0
) -> list[Calibration]:
    classes, found = getattr(record.family, "classes", ("",))[first:], []
    for name, each in zip(classes, sums.reshape(len(sums), -1, PLACE + 1).transpose(1, 2, 0), strict=False):
        weight, spread = each[WEIGHT], np.sqrt(record.statistics.dispersion * each[VARIANCE])
        means = {"observed": each[OBSERVED], "predicted": each[PREDICTED], "se": spread}
        table = pd.DataFrame(
            {"weight": weight} | {key: total / weight for key, total in means.items()}, index
        )
        found.append(Calibration(table, each[PLACE] / weight if has_places else None, name))
    return found


def _in_equal_bins(histogram: Histogram, bins: int) -> Array:
    """Return the sums of bins of about equal weight. Equal values stay together."""
    return np.add.reduceat(histogram.weights, equal_starts(histogram.weights[:, WEIGHT], bins))


def by_prediction(record: Record, sums: Sums, bins: int) -> list[Calibration]:
    found = []
    for k in range(len(getattr(record.family, "classes", "."))):
        table = _in_equal_bins(sums["ranked", k], bins)
        found += _calibrations(
            record, table, pd.RangeIndex(1, len(table) + 1, name="bin"), has_places=True, first=k
        )
    return found


def by_value(rows: ScoredRows, by: By, sums: Sums, bins: int) -> list[Calibration]:
    """Return actual against expected for each level or bin. Rows without a value come last."""
    kind, summed = evaluate(by.expression, empty_batch(rows.types)).type, sums.get(by)
    borders, has_places = np.zeros(0), False
    if summed is None:
        index, table = pd.Index([]), np.zeros((0, len(sums[by, "missing"])))
    elif by.has_levels:
        levels = _in_order(summed.found.levels(kind).values, _levels_in_model(rows, by.expression))
        index = pd.Index(levels.to_pylist())
        table = summed.table[pc.index_in(levels, summed.values).to_numpy()]
    else:
        binned = summed.binned(bins)
        index, table = binned.labels(), binned.table
        least, greatest = places_of(binned.least), places_of(binned.greatest)
        borders = greatest[:-1] / 2 + least[1:] / 2
        has_places = _fit_on_an_axis(least, greatest)
    if (by, "missing") in sums:
        index, table = _with_missing(index), np.vstack([table, sums[by, "missing"]])
    found = _calibrations(rows.record, table, index.rename(str(by.expression)), has_places=has_places)
    is_dated = is_time(kind) or by.expression.function == "days"
    return [each._replace(borders=borders, is_dated=is_dated) for each in found]


def _fit_on_an_axis(least: Array, greatest: Array) -> bool:
    """Return whether an axis of numbers can show the bins apart. It cannot for long, close ids."""
    size, spread = max(abs(least[0]), abs(greatest[-1])), greatest[-1] - least[0]
    return bool(np.isfinite(size) and (len(least) == 1 or spread > _LEAST_SPREAD * size))


def _levels_in_model(rows: ScoredRows, expression: Expression) -> Levels | None:
    """Return the levels that the model has for the expression, if it is one of its factors."""
    variables = (each for each in rows.spec.formula.predictors if each.expression == expression)
    return next(filter(None, map(rows.encoder.encoding.levels_of, variables)), None)


def _in_order(values: pa.Array, known: Levels | None) -> pa.Array:
    """Return the levels in the model's order if it has them all. These rows may have lost that order."""
    if known is None or (known.numbers(values) == UNSEEN).any():
        return values
    return values.take(np.argsort(known.numbers(values), kind="stable"))


def _with_missing(index: pd.Index) -> pd.Index:
    """Return the index with NaN at its end. Long integers become objects, since floats would merge them."""
    ends = index.right if isinstance(index, pd.IntervalIndex) else index
    if ends.dtype.kind in "iu" and np.abs(ends.to_numpy(float)).max() >= EXACT_INTEGER:
        return pd.Index([*index, np.nan], dtype=object)
    return index.insert(len(index), np.nan)


def adder_for(rows: ScoredRows, expression: Expression, *, as_factor: bool = False) -> By:
    kind = evaluate(expression, empty_batch(rows.types)).type
    return By(expression, as_factor or pa.types.is_boolean(kind) or not (is_number(kind) or is_time(kind)))


def calibration(record: Record, choice: RowChoice, by: Any, bins: int) -> list[Calibration]:
    check_number("bins", bins, 1, _COARSE_BINS // 4, whole=True)

    def keys(spec: Spec, source: Source) -> list[Expression]:
        return [] if by is None else [_key(by, record, source.columns)]

    with open_rows(record, choice, keys) as rows:
        if by is None:
            return by_prediction(record, rows.reduce([add_ranked], "calibration"), bins)
        check_key("by", rows.more[0], empty_batch(rows.types))
        is_factor = _levels_in_model(rows, rows.more[0]) is not None
        adder = adder_for(rows, rows.more[0], as_factor=is_factor)
        return by_value(rows, adder, rows.reduce([adder], "calibration"), bins)


def _key(by: Any, record: Record, columns: Sequence[str]) -> Expression:
    """It may be a variable of the model, with what that has learnt."""
    typed = "".join(by.split()) if isinstance(by, str) else None
    for variable in record.encoding.spec.formula.predictors:
        if "".join(variable.text.split()) == typed and not record.array_columns:
            return variable.expression
    return key_of("by", by, columns)


def as_table(found: list[Calibration]) -> pd.DataFrame:
    return (
        pd.concat({each.name: each.table for each in found}, names=["class"])
        if len(found) > 1
        else found[0].table
    )


def lorenz(record: Record, choice: RowChoice) -> pd.DataFrame:
    require_possible(Feature.LORENZ, record)
    with open_rows(record, choice) as rows:
        return lorenz_table(rows.reduce([add_ranked], "Lorenz curve"))


def has_shares(sums: Sums) -> bool:
    """Return whether the ranked rows have a Lorenz curve: no response is negative, and not all are zero."""
    return bool(sums["most negative"].value <= 0 and sums["ranked", 0].weights[:, OBSERVED].any())


def lorenz_table(sums: Sums) -> pd.DataFrame:
    if not has_shares(sums):
        raise DataError("A Lorenz curve needs a response that is not negative, and not all zero.")
    ranked = sums["ranked", 0]
    points = lorenz_of(_in_equal_bins(ranked, _LORENZ_POINTS))
    (table := pd.DataFrame(points, columns=["weight", "observed"])).attrs["gini"] = gini_of(ranked.weights)
    return table
