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
from talglm.data.keys import check_keys
from talglm.data.level_scan import Found
from talglm.data.source import Source
from talglm.data.types import empty_batch, is_number
from talglm.errors import DataError, check_number
from talglm.families.exponential import Exponential
from talglm.formula.evaluation import evaluate
from talglm.formula.expression import Expression
from talglm.formula.levels import level_values
from talglm.formula.spec import Spec, key_of
from talglm.formula.values import DAY, as_numbers, decoded, is_time
from talglm.inference.record import Record
from talglm.kernels.distributions import Histogram, ordered_bits
from talglm.kernels.sums import Sums, sum_by_key
from talglm.model.rows import Choice, Fitted, Rows, open_rows
from talglm.supported import Feature, require_possible

WEIGHT, OBSERVED, PREDICTED, VARIANCE, PLACE = range(5)
"""The sums of a bin. The last is of the value that the bins are by, times the weight."""
_FINE_BINS, _COARSE_BINS = 1 << 15, 1 << 12  # for the scores, which depend on the order; and for pictures
_LORENZ_POINTS = 200


def _amounts(rows: Fitted) -> Array:
    """Rows by classes by the sums before PLACE."""
    family, block, mean = rows.layout.family, rows.x.block, rows.mean
    if isinstance(family, Exponential):
        observed, variance = block.y[None], family.variance(mean)[0]
    else:
        observed, variance = block.y == np.arange(len(mean))[:, None], mean * (1 - mean)
    return np.asarray(block.weigh(np.array(np.broadcast_arrays(rows.size, observed, mean, variance))).T)


def _histogram(values: Array, amounts: Array, most: int) -> Histogram:
    places = amounts[..., WEIGHT] * values.reshape(-1, *[1] * (amounts.ndim - 2))
    table = np.concatenate([amounts, places[..., None]], axis=-1).reshape(len(values), -1)
    return Histogram.of(*sum_by_key(ordered_bits((values + 0.0).view(np.int64)), table), 0, most)


def add_ranked(rows: Fitted, sums: Sums, name: str = "ranked") -> None:
    amounts, most = _amounts(rows), _FINE_BINS if len(rows.mean) == 1 else _COARSE_BINS
    for k, mean in enumerate(rows.mean):
        rate = mean / rows.size
        rate = rate.astype(np.float32).astype(float) if rows.exposure else rate  # so that equal rates tie
        sums.add((name, k), _histogram(rate, amounts[:, k], most))


def lorenz_of(ranked: Array) -> Array:
    """The shares of the weight and of the response, from the least prediction up."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(
            np.pad(ranked[:, [WEIGHT, OBSERVED]].cumsum(0), ((1, 0), (0, 0)))
            / ranked[:, [WEIGHT, OBSERVED]].sum(0)
        )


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
            sums.add(
                self,
                _histogram(
                    _as_days(values) if is_time(values.type) else as_numbers(values), amounts, _COARSE_BINS
                ),
            )
        elif len(values):
            encoded = values.dictionary_encode()
            flat = np.pad(amounts, ((0, 0), (0, 0), (0, 1))).reshape(len(values), -1)
            seen, table = sum_by_key(encoded.indices.to_numpy(), flat)
            found = Found.of(str(self.expression), limits.GROUP_LEVELS, values)
            sums.add(self, _ByLevel(found, level_values(encoded.dictionary).take(seen), table))
            check_keys("by", self.expression, limits.SEGMENTS, len(sums[self].values))


def _as_days(times: pa.Array) -> Array:
    """Since 1970, as matplotlib counts them."""
    kind = pa.timestamp("us", getattr(times.type, "tz", None))
    return np.asarray(decoded(times).cast(kind, safe=False).cast(pa.int64()).to_numpy() / DAY)


def _as_times(days: Array, kind: pa.DataType) -> pd.Index:
    times = pd.to_datetime(np.round(days * 86_400), unit="s", utc=True)
    return times.tz_convert(getattr(kind, "tz", None))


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


def _starts(histogram: Histogram, bins: int) -> Array:
    """Of bins of about equal weight. Equal values stay together."""
    weight = histogram.weights[:, WEIGHT]
    return np.asarray(
        np.unique(np.floor(bins * (weight.cumsum() - weight / 2) / weight.sum()), return_index=True)[1]
    )


def by_prediction(record: Record, sums: Sums, bins: int) -> list[Calibration]:
    found = []
    for k in range(len(getattr(record.family, "classes", "."))):
        table = np.add.reduceat(sums["ranked", k].weights, _starts(sums["ranked", k], bins))
        found += _calibrations(
            record, table, pd.RangeIndex(1, len(table) + 1, name="bin"), has_places=True, first=k
        )
    return found


def by_value(rows: Rows, by: By, sums: Sums, bins: int) -> list[Calibration]:
    """Rows without a value come last."""
    kind, summed = evaluate(by.expression, empty_batch(rows.types)).type, sums.get(by)
    borders = np.zeros(0)
    if summed is None:
        index, table = pd.Index([]), np.zeros((0, len(sums[by, "missing"])))
    elif by.has_levels:
        levels = summed.found.levels(kind).values
        index = pd.Index(levels.to_pylist())
        table = summed.table[pc.index_in(levels, summed.values).to_numpy()]
    else:
        least, greatest, table = _binned(
            summed, bins, is_whole=pa.types.is_integer(kind) or pa.types.is_date(kind)
        )
        borders = greatest[:-1] / 2 + least[1:] / 2
        ends = [_as_times(each, kind) if is_time(kind) else each for each in (least, greatest)]
        index = (
            pd.Index(ends[0]) if (least == greatest).all() else pd.IntervalIndex.from_arrays(*ends, "both")
        )
    if (by, "missing") in sums:
        index, table = index.insert(len(index), np.nan), np.vstack([table, sums[by, "missing"]])
    has_places = summed is not None and not by.has_levels
    found = _calibrations(rows.record, table, index.rename(str(by.expression)), has_places=has_places)
    is_dated = is_time(kind) or by.expression.function == "days"
    return [each._replace(borders=borders, is_dated=is_dated) for each in found]


def _binned(histogram: Histogram, bins: int, *, is_whole: bool) -> tuple[Array, Array, Array]:
    """Each bin's least and greatest value, and its sums. Each of a few values has a bin."""
    keys = histogram.bins << histogram.shift
    least, greatest = (
        ordered_bits(each).view(np.float64) for each in (keys, keys + (1 << histogram.shift) - 1)
    )
    if is_whole and np.abs([least[0], greatest[-1]]).max() < 2**53:
        least, greatest = np.ceil(least).astype(int), np.floor(greatest).astype(int)
    if len(keys) <= bins and not histogram.shift:
        return least, least, histogram.weights
    starts = _starts(histogram, bins)
    return (
        least[starts],
        greatest[np.append(starts[1:], len(keys)) - 1],
        np.add.reduceat(histogram.weights, starts),
    )


def adder_for(rows: Rows, expression: Expression, *, as_factor: bool = False) -> By:
    kind = evaluate(expression, empty_batch(rows.types)).type
    return By(expression, as_factor or pa.types.is_boolean(kind) or not (is_number(kind) or is_time(kind)))


def calibration(record: Record, choice: Choice, by: Any, bins: int) -> list[Calibration]:
    check_number("bins", bins, 1, _COARSE_BINS // 4, whole=True)

    def keys(spec: Spec, source: Source) -> list[Expression]:
        return [] if by is None else [_key(by, record, source.columns)]

    with open_rows(record, choice, keys) as rows:
        if by is None:
            return by_prediction(record, rows.reduce([add_ranked], "calibration"), bins)
        is_factor = any(
            v.expression == rows.more[0] and record.encoding.levels_of(v)
            for v in rows.spec.formula.predictors
        )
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


def lorenz(record: Record, choice: Choice) -> pd.DataFrame:
    require_possible(Feature.LORENZ, record)
    with open_rows(record, choice) as rows:
        return lorenz_table(rows.reduce([add_ranked], "Lorenz curve"))


def has_shares(sums: Sums) -> bool:
    return bool((observed := sums["ranked", 0].weights[:, OBSERVED]).min() >= 0 and observed.any())


def lorenz_table(sums: Sums) -> pd.DataFrame:
    if not has_shares(sums):
        raise DataError("A Lorenz curve needs a response that is not negative, and not all zero.")
    ranked = sums["ranked", 0]
    points = lorenz_of(np.add.reduceat(ranked.weights, _starts(ranked, _LORENZ_POINTS)))
    (table := pd.DataFrame(points, columns=["weight", "observed"])).attrs["gini"] = gini_of(ranked.weights)
    return table
