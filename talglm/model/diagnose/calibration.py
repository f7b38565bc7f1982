"""Compares the actual with the expected response, in bins of the prediction or by any column."""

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
from talglm.data.surveys.seen_values import SeenValues
from talglm.errors import check_number
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN, Levels, level_values
from talglm.formula.expressions.one_sided import check_key
from talglm.formula.expressions.values import decoded, is_time
from talglm.formula.spec import key_of
from talglm.inference.record import Record
from talglm.kernels.sums import Sums, sum_by_key
from talglm.model.diagnose.bin_sums import (
    N_SUMS,
    OBSERVED,
    PLACE,
    PREDICTED,
    VARIANCE,
    WEIGHT,
    row_amounts,
    with_places,
    without_places,
)
from talglm.model.diagnose.binning import EXACT_INTEGER, SumsByValue, places_of
from talglm.model.diagnose.ranking import COARSE_BINS, add_ranked, in_equal_bins
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import ScoredBatch, ScoredRows, open_rows

_MOST_BINS = COARSE_BINS // 4  # that the user may ask for; each is made of several of a histogram's
_LEAST_SPREAD = 1e-11  # of values on an axis, relative to their size


class Calibration(NamedTuple):
    """The actual and the expected response in each bin or level, for one response or one class."""

    table: pd.DataFrame  # weight, observed, predicted and se; a double lift has more
    places: Array | None  # where each bin lies on an axis of numbers; None for levels
    class_name: str = ""
    borders: Array | None = None  # of bins by a value: halfway from each one to the next
    is_dated: bool = False  # places and borders are days


def calibration(record: Record, choice: RowChoice, by: Any, bins: int) -> list[Calibration]:
    """Return the calibration of each class, or of the one response, from one pass over the chosen rows."""
    check_bins(bins)
    if by is None:
        with open_rows(record, choice) as rows:
            return by_prediction(record, rows.reduce([add_ranked], "calibration"), bins)

    def by_expression(source: Source) -> list[Expression]:
        return [parse_by(by, record, source.columns)]

    with open_rows(record, choice, by_expression) as rows:
        adder = adder_by(rows, rows.extras[0])
        return by_value(rows, adder, rows.reduce([adder], "calibration"), bins)


def check_bins(bins: int) -> None:
    """Raise a SpecError unless a table can have this number of bins."""
    check_number("bins", bins, 1, _MOST_BINS, whole=True)


def adder_by(rows: ScoredRows, expression: Expression) -> "CalibrationAdder":
    """Return the adder for the user's `by`. It takes one of the model's factors level by level."""
    check_key("by", expression, empty_batch(rows.types))
    is_factor = _levels_in_model(rows, expression) is not None
    return CalibrationAdder.of(rows, expression, as_factor=is_factor)


def as_table(by_class: list[Calibration]) -> pd.DataFrame:
    """Return the one response's table, or the tables of all classes with the class as the outer index."""
    if len(by_class) == 1:
        return by_class[0].table
    return pd.concat({of_class.class_name: of_class.table for of_class in by_class}, names=["class"])


def parse_by(by: Any, record: Record, columns: Sequence[str]) -> Expression:
    """Return the expression for `by`. If it is one of the model's, it keeps what that learnt in the fit."""
    if isinstance(by, str) and not record.array_columns:
        typed = "".join(by.split())
        for variable in record.encoding.spec.formula.predictors:
            if "".join(variable.text.split()) == typed:
                return variable.expression
    return key_of("by", by, columns)


@dataclass(frozen=True)
class _SumsByLevel:
    """The sums for each level of a factor, which add up over batches."""

    found: SeenValues  # tells the order of the levels
    values: pa.Array  # the level of each row of the table
    table: Array

    def __add__(self, other: "_SumsByLevel") -> "_SumsByLevel":
        both = pa.concat_arrays([self.values, other.values]).dictionary_encode()
        _, table = sum_by_key(both.indices.to_numpy(), np.vstack([self.table, other.table]))
        return _SumsByLevel(self.found + other.found, both.dictionary, table)


@dataclass(frozen=True)
class CalibrationAdder:
    """Adds the sums of `bin_sums.py` by the levels of an expression, or by its values.

    The adder is itself the key of its sums. Those of the rows without a value are under (adder, "missing").
    """

    expression: Expression
    has_levels: bool

    @classmethod
    def of(cls, rows: ScoredRows, expression: Expression, *, as_factor: bool) -> "CalibrationAdder":
        """Return an adder that bins numbers and times, unless `as_factor`, and takes all else as levels."""
        kind = evaluate(expression, empty_batch(rows.types)).type
        can_be_binned = (is_number(kind) or is_time(kind)) and not pa.types.is_boolean(kind)
        return cls(expression, has_levels=as_factor or not can_be_binned)

    def __call__(self, rows: ScoredBatch, sums: Sums) -> None:
        """Add one batch of rows."""
        self.add(rows.batch, row_amounts(rows), sums)

    def add(self, batch: pa.RecordBatch, amounts: Array, sums: Sums) -> None:
        """Add rows that have these `row_amounts`."""
        values = evaluate(self.expression, batch)
        is_missing = np.asarray(values.is_null(nan_is_null=True))
        if is_missing.any():
            total = amounts[is_missing].sum(axis=0, keepdims=True)
            sums.add((self, "missing"), without_places(total)[0])
            values = values.filter(~is_missing)
            amounts = amounts[~is_missing]
        if not len(values):
            return
        if self.has_levels:
            sums.add(self, self._by_level(values, amounts))
            check_keys("by", self.expression, limits.SEGMENTS, len(sums[self].values))
        else:
            values = decoded(values)
            sums.add(self, SumsByValue.of(values, with_places(amounts, places_of(values))))

    def _by_level(self, values: pa.Array, amounts: Array) -> _SumsByLevel:
        """Sum the rows' amounts for each level that they have."""
        encoded = values.dictionary_encode()
        seen, table = sum_by_key(encoded.indices.to_numpy(), without_places(amounts))
        found = SeenValues.of(str(self.expression), limits.GROUP_LEVELS, values)
        return _SumsByLevel(found, level_values(encoded.dictionary).take(seen), table)


def by_prediction(record: Record, sums: Sums, bins: int) -> list[Calibration]:
    """Return each class's calibration in bins of its own prediction, from what `add_ranked` summed."""
    names = _class_names(record)
    return [by_rank(record, in_equal_bins(sums["ranked", k], bins), name) for k, name in enumerate(names)]


def by_rank(record: Record, sums: Array, name: str = "") -> Calibration:
    """Return the calibration of the class `name` in numbered bins, given its sums as bins by `N_SUMS`."""
    index = pd.RangeIndex(1, len(sums) + 1, name="bin")
    return _from_sums(record, sums, index, name, has_places=True)


def by_value(
    rows: ScoredRows, adder: CalibrationAdder, sums: Sums, bins: int, names: Sequence[str] = ()
) -> list[Calibration]:
    """Return each class's calibration by the levels or bins of the adder. Rows without a value come last.

    `names` take the place of the model's classes, if the adder was given the amounts of other predictions.
    """
    expression = adder.expression
    kind = evaluate(expression, empty_batch(rows.types)).type
    summed = sums.get(adder)
    borders = np.zeros(0)
    has_places = False
    if summed is None:  # no row has a value
        index = pd.Index([])
        table = np.zeros((0, len(sums[adder, "missing"])))
    elif adder.has_levels:
        levels = _in_model_order(summed.found.levels(kind).values, _levels_in_model(rows, expression))
        index = pd.Index(levels.to_pylist())
        table = summed.table[pc.index_in(levels, summed.values).to_numpy()]
    else:
        binned = summed.binned(bins)
        index = binned.labels()
        table = binned.table
        least, greatest = places_of(binned.least), places_of(binned.greatest)
        borders = greatest[:-1] / 2 + least[1:] / 2
        has_places = _fit_on_an_axis(least, greatest)
    if (adder, "missing") in sums:
        index = _with_missing(index)
        table = np.vstack([table, sums[adder, "missing"]])

    index = index.rename(str(expression))
    is_dated = is_time(kind) or expression.function == "days"
    with_classes = table.reshape(len(table), -1, N_SUMS)  # bins by classes by sums
    by_class = []
    for k, name in enumerate(names or _class_names(rows.record)):
        of_class = _from_sums(rows.record, with_classes[:, k], index, name, has_places=has_places)
        by_class.append(of_class._replace(borders=borders, is_dated=is_dated))
    return by_class


def _class_names(record: Record) -> Sequence[str]:
    """Return the names of the classes. Any other response is one class without a name."""
    return getattr(record.family, "classes", ("",))


def _from_sums(record: Record, sums: Array, index: pd.Index, name: str, *, has_places: bool) -> Calibration:
    """Return the calibration of the class `name`, given its sums as bins by `N_SUMS`."""
    weight = sums[:, WEIGHT]
    columns = {
        "weight": weight,
        "observed": sums[:, OBSERVED] / weight,
        "predicted": sums[:, PREDICTED] / weight,
        "se": np.sqrt(record.statistics.dispersion * sums[:, VARIANCE]) / weight,
    }
    places = sums[:, PLACE] / weight if has_places else None
    return Calibration(pd.DataFrame(columns, index), places, name)


def _fit_on_an_axis(least: Array, greatest: Array) -> bool:
    """Return whether an axis of numbers can show the bins apart. It cannot for long, close ids."""
    size = max(abs(least[0]), abs(greatest[-1]))
    spread = greatest[-1] - least[0]
    return bool(np.isfinite(size) and (len(least) == 1 or spread > _LEAST_SPREAD * size))


def _levels_in_model(rows: ScoredRows, expression: Expression) -> Levels | None:
    """Return the levels that the model has for the expression, or None if it is not one of its factors."""
    for variable in rows.spec.formula.predictors:
        levels = rows.encoder.encoding.levels_of(variable)
        if levels and variable.expression == expression:
            return levels
    return None


def _in_model_order(values: pa.Array, known: Levels | None) -> pa.Array:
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
