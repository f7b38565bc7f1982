"""Sums by the values of a number or a time, and the bins of about equal weight that are made of them.

A float cannot tell apart long identifiers, long decimals or nanoseconds. So the values are also kept as
they are stored, for as long as they are few.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.formula.expressions.values import as_numbers, is_time, ticks
from talglm.kernels.reducers.distributions import Histogram, ordered_bits
from talglm.kernels.sums import sum_by_key

_MOST_VALUES = 1 << 12  # that are kept exactly, and the most bins of the histogram that follows them
EXACT_INTEGER = 2**53  # a float holds every whole number below this
_TICKS_IN_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def histogram_of(numbers: Array, table: Array, most: int) -> Histogram:
    """Sum the table's rows in at most `most` fine bins of the numbers, of which there is one for each row."""
    keys = ordered_bits((numbers + 0.0).view(np.int64))  # adding zero makes one value of 0.0 and -0.0
    return Histogram.of(*sum_by_key(keys, table), 0, most)


def equal_starts(weights: Array, bins: int) -> Array:
    """Return where bins of about equal weight start, in a list of the weights of ordered values."""
    middles = weights.cumsum() - weights / 2
    bin_of_value = np.floor(bins * middles / weights.sum())
    _, starts = np.unique(bin_of_value, return_index=True)
    return np.asarray(starts)


def places_of(values: pa.Array) -> Array:
    """Return where the values lie on an axis. Times are days since 1970, as matplotlib counts them."""
    if not is_time(values.type):
        return as_numbers(values)
    unit = getattr(values.type, "unit", "ms")  # a date64 counts milliseconds
    ticks_in_a_day = 1 if pa.types.is_date32(values.type) else _TICKS_IN_A_DAY[unit]
    return as_numbers(ticks(values)) / ticks_in_a_day


class ValueBins(NamedTuple):
    """Ranges of values, in order, with their sums."""

    least: pa.Array
    greatest: pa.Array
    table: Array  # bins by sums

    def labels(self) -> pd.Index:
        """Return the bins' labels: their values if each has only one, and otherwise closed intervals."""
        if self.least.equals(self.greatest):
            return _index_of(self.least)
        ends = _index_of(pa.concat_arrays([self.least, self.greatest]))
        lows, highs = ends[: len(self.least)], ends[len(self.least) :]
        if ends.dtype == object:  # pandas has no intervals of decimals
            return pd.Index([f"[{low}, {high}]" for low, high in zip(lows, highs, strict=True)])
        return pd.IntervalIndex.from_arrays(lows, highs, "both")


def _index_of(values: pa.Array) -> pd.Index:
    """Return the values for pandas. Decimals become floats if that loses none of their digits."""
    if is_time(values.type):
        return pd.DatetimeIndex(values.to_pandas(date_as_object=False))
    if not pa.types.is_decimal(values.type):
        return pd.Index(values.to_numpy())
    floats = as_numbers(values)
    decimals = values.to_pylist()
    is_exact = [Decimal(repr(number)) for number in floats.tolist()] == decimals
    return pd.Index(floats if is_exact and np.abs(floats).max() < EXACT_INTEGER else decimals)


@dataclass(frozen=True)
class SumsByValue:
    """Sums by value, which add up over batches. The first column of a table is the weight."""

    kind: pa.DataType
    histogram: Histogram  # of the values as floats, and of times as their ticks
    exact: ValueBins | None  # a bin for each value; None for floats, and once there are too many

    @classmethod
    def of(cls, values: pa.Array, table: Array) -> "SumsByValue":
        """Sum the table's rows by their values, none of which is missing."""
        if pa.types.is_floating(values.type):
            return cls(pa.float64(), histogram_of(as_numbers(values), table, _MOST_VALUES), None)
        if pa.types.is_signed_integer(values.type) or values.type in (pa.uint8(), pa.uint16(), pa.uint32()):
            values = values.cast(pa.int64())
        numbers = as_numbers(ticks(values) if is_time(values.type) else values)
        histogram = histogram_of(numbers, table, _MOST_VALUES)
        has_too_many = histogram.shift > 0  # the histogram has had to merge its bins
        return cls(values.type, histogram, None if has_too_many else _by_exact_value(values, table))

    def __add__(self, other: "SumsByValue") -> "SumsByValue":
        exact = None
        if self.exact is not None and other.exact is not None:
            values = pa.concat_arrays([self.exact.least, other.exact.least])
            exact = _by_exact_value(values, np.vstack([self.exact.table, other.exact.table]))
        return SumsByValue(self.kind, self.histogram + other.histogram, exact)

    def binned(self, bins: int) -> ValueBins:
        """Return a bin for each value if there are at most `bins`, or else bins of about equal weight."""
        least, greatest, table = self._of_histogram() if self.exact is None else self.exact
        if len(table) <= bins:
            return ValueBins(least, greatest, table)
        starts = equal_starts(table[:, 0], bins)
        ends = np.append(starts[1:], len(table)) - 1
        return ValueBins(least.take(starts), greatest.take(ends), np.add.reduceat(table, starts))

    def _of_histogram(self) -> ValueBins:
        """Return the histogram's own bins. Those of whole numbers and times get limits of the same type."""
        shift = self.histogram.shift
        first_keys = self.histogram.bins << shift
        last_keys = first_keys + (1 << shift) - 1
        least = ordered_bits(first_keys).view(np.float64)
        greatest = ordered_bits(last_keys).view(np.float64)
        # Beyond an infinity, the keys are those of NaN.
        least, greatest = np.fmax(least, -np.inf), np.fmin(greatest, np.inf)
        is_whole = pa.types.is_integer(self.kind) and max(-least[0], greatest[-1]) < EXACT_INTEGER
        if not (is_whole or is_time(self.kind)):
            return ValueBins(pa.array(least), pa.array(greatest), self.histogram.weights)
        stored = np.int32 if pa.types.is_date32(self.kind) else np.int64
        first = pa.array(np.ceil(least).astype(stored))
        last = pa.array(np.floor(greatest).astype(stored))
        return ValueBins(first.view(self.kind), last.view(self.kind), self.histogram.weights)


def _by_exact_value(values: pa.Array, table: Array) -> ValueBins | None:
    """Return the sums for each distinct value, in order, or None if there are too many."""
    distinct = values.unique()
    if len(distinct) > _MOST_VALUES:
        return None
    distinct = distinct.sort()
    _, sums = sum_by_key(pc.index_in(values, distinct).to_numpy(), table)
    return ValueBins(distinct, distinct, sums)
