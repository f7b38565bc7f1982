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

MOST_VALUES = 1 << 12  # that are kept exactly, and the most bins of the histogram that follows them
EXACT_INTEGER = 2**53  # a float holds every whole number below this
_TICKS_IN_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def histogram_of(numbers: Array, table: Array, most: int) -> Histogram:
    """Return the sums of the table's rows, in fine bins of the numbers."""
    keys = ordered_bits((numbers + 0.0).view(np.int64))  # adding zero makes one value of 0.0 and -0.0
    return Histogram.of(*sum_by_key(keys, table), 0, most)


def equal_starts(weights: Array, bins: int) -> Array:
    """Return where bins of about equal weight start, in a list of the weights of ordered values."""
    middles = weights.cumsum() - weights / 2
    return np.asarray(np.unique(np.floor(bins * middles / weights.sum()), return_index=True)[1])


def places_of(values: pa.Array) -> Array:
    """Return where the values lie on an axis. Times are days since 1970, as matplotlib counts them."""
    if not is_time(values.type):
        return as_numbers(values)
    unit = getattr(values.type, "unit", "ms")
    return as_numbers(ticks(values)) / (1 if pa.types.is_date32(values.type) else _TICKS_IN_A_DAY[unit])


class Bins(NamedTuple):
    """Ranges of values, in order, with their sums."""

    least: pa.Array
    greatest: pa.Array
    table: Array

    def labels(self) -> pd.Index:
        """Return the bins' labels: their values if each has only one, and otherwise closed intervals."""
        if self.least.equals(self.greatest):
            return _index_of(self.least)
        ends = _index_of(pa.concat_arrays([self.least, self.greatest]))
        if ends.dtype == object:  # pandas has no intervals of decimals
            return pd.Index([f"[{low}, {high}]" for low, high in ends.to_numpy().reshape(2, -1).T])
        return pd.IntervalIndex.from_arrays(ends[: len(self.least)], ends[len(self.least) :], "both")


def _index_of(values: pa.Array) -> pd.Index:
    """Return the values for pandas. Decimals become floats if that loses none of their digits."""
    if is_time(values.type):
        return pd.DatetimeIndex(values.to_pandas(date_as_object=False))
    if not pa.types.is_decimal(values.type):
        return pd.Index(values.to_numpy())
    floats, decimals = as_numbers(values), values.to_pylist()
    is_exact = [Decimal(repr(each)) for each in floats.tolist()] == decimals
    return pd.Index(floats if is_exact and np.abs(floats).max() < EXACT_INTEGER else decimals)


@dataclass(frozen=True)
class ByValue:
    """Sums by value, which add up over batches. The first column of a table is the weight."""

    kind: pa.DataType
    histogram: Histogram  # of the values as floats, and of times as their ticks
    exact: Bins | None  # a bin for each value; None for floats, and once there are too many

    @classmethod
    def of(cls, values: pa.Array, table: Array) -> "ByValue":
        """Sum the table's rows by their values, none of which is missing."""
        if pa.types.is_floating(values.type):
            return cls(pa.float64(), histogram_of(as_numbers(values), table, MOST_VALUES), None)
        if pa.types.is_signed_integer(values.type) or values.type in (pa.uint8(), pa.uint16(), pa.uint32()):
            values = values.cast(pa.int64())
        numbers = as_numbers(ticks(values) if is_time(values.type) else values)
        histogram = histogram_of(numbers, table, MOST_VALUES)
        return cls(values.type, histogram, None if histogram.shift else _by_exact_value(values, table))

    def __add__(self, other: "ByValue") -> "ByValue":
        exact = None
        if self.exact is not None and other.exact is not None:
            values = pa.concat_arrays([self.exact.least, other.exact.least])
            exact = _by_exact_value(values, np.vstack([self.exact.table, other.exact.table]))
        return ByValue(self.kind, self.histogram + other.histogram, exact)

    def binned(self, bins: int) -> Bins:
        """Return a bin for each value if there are at most `bins`, or else bins of about equal weight."""
        least, greatest, table = self._of_histogram() if self.exact is None else self.exact
        if len(table) <= bins:
            return Bins(least, greatest, table)
        starts = equal_starts(table[:, 0], bins)
        ends = np.append(starts[1:], len(table)) - 1
        return Bins(least.take(starts), greatest.take(ends), np.add.reduceat(table, starts))

    def _of_histogram(self) -> Bins:
        """Return the histogram's own bins. Those of whole numbers and of times have such limits."""
        shift = self.histogram.shift
        first_keys = self.histogram.bins << shift
        least, greatest = (
            ordered_bits(keys).view(np.float64) for keys in (first_keys, first_keys + (1 << shift) - 1)
        )
        # Beyond an infinity, the keys are those of NaN.
        least, greatest = np.fmax(least, -np.inf), np.fmin(greatest, np.inf)
        is_whole = pa.types.is_integer(self.kind) and max(-least[0], greatest[-1]) < EXACT_INTEGER
        if not (is_whole or is_time(self.kind)):
            return Bins(pa.array(least), pa.array(greatest), self.histogram.weights)
        stored = np.int32 if pa.types.is_date32(self.kind) else np.int64
        first, last = (pa.array(each.astype(stored)) for each in (np.ceil(least), np.floor(greatest)))
        return Bins(first.view(self.kind), last.view(self.kind), self.histogram.weights)


def _by_exact_value(values: pa.Array, table: Array) -> Bins | None:
    """Return the sums for each distinct value, in order, or None if there are too many."""
    distinct = values.unique()
    if len(distinct) > MOST_VALUES:
        return None
    distinct = distinct.sort()
    _, sums = sum_by_key(pc.index_in(values, distinct).to_numpy(), table)
    return Bins(distinct, distinct, sums)
