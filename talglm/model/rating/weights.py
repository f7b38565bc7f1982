"""The one read of the data: the weight in each cell, and the values of the columns that could be listed.

Which columns can be listed is known only at the end. So each family's rows are summed by their cells and also
by the values of those columns, and a column is given up as soon as it has too many.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch, is_number
from talglm.data.encode.row_filter import finite
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import level_values
from talglm.formula.expressions.values import as_numbers, decoded, is_text, without_nan
from talglm.inference.record import Record
from talglm.kernels.sums import Largest, Sums
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import ScoredBatch, open_rows
from talglm.model.rating.axes import Axis, BandAxis
from talglm.model.rating.families import MOST_LISTED_CELLS, Family, Listing, column_key
from talglm.model.rating.parts import Line

_WEIGHT = "weight"


def _cell_name(key: Expression) -> str:
    return f"cell of {key.text}"


def _value_name(column: str) -> str:
    return f"value of {column}"


@dataclass(frozen=True)
class _Tally:
    """One family's weights by cells and by values, which add up over batches."""

    listings: Mapping[str, Listing]  # of the columns that have not been given up
    tables: tuple[pa.Table, ...]  # each has a row for each combination, and they share some

    def __add__(self, other: "_Tally") -> "_Tally":
        listings = {column: rule for column, rule in self.listings.items() if column in other.listings}
        given_up = {_value_name(column) for column in {*self.listings, *other.listings} - set(listings)}
        tables = tuple(_without(table, given_up) for table in self.tables + other.tables)
        both = _Tally(listings, tables)
        # Merging only once the rest is as long as the first keeps many additions from being quadratic.
        return both.merged() if sum(map(len, tables)) >= 2 * len(tables[0]) else both

    def merged(self) -> "_Tally":
        """Return the tally as one table, without the columns that have too many values."""
        table = pa.concat_tables(self.tables)
        listings = {}
        for column, rule in self.listings.items():
            if rule.levels(table[_value_name(column)].unique().drop_null()) is None:
                table = _without(table, {_value_name(column)})
            else:
                listings[column] = rule
        table = _summed(table)
        if listings and len(table) > MOST_LISTED_CELLS:
            return _Tally({}, (_summed(_without(table, set(map(_value_name, listings)))),))
        return _Tally(listings, (table,))


def _without(table: pa.Table, names: set[str]) -> pa.Table:
    return table.select([name for name in table.column_names if name not in names])


def _summed(table: pa.Table) -> pa.Table:
    """Return the total weight of each combination of the other columns."""
    names = [name for name in table.column_names if name != _WEIGHT]
    sums = table.group_by(names, use_threads=False).aggregate([(_WEIGHT, "sum")])
    return sums.select([*names, f"{_WEIGHT}_sum"]).rename_columns([*names, _WEIGHT])


class _Counted(NamedTuple):
    """What a task needs to know of one family."""

    axes: Sequence[Axis]
    listings: Mapping[str, Listing]
    measured: Sequence[Expression]  # whose ranges the error of a curve's bands depends on


@dataclass(frozen=True)
class _WeightAdder:
    """Adds each family's tally under its number, and the range of each measured number under its own."""

    families: Sequence[_Counted]
    exposure: Expression | None

    def __call__(self, rows: ScoredBatch, sums: Sums) -> None:
        """Add one batch of rows."""
        batch = rows.batch
        weights = rows.block.weights
        if self.exposure:
            weights = weights * finite(self.exposure, batch)
        for number, (axes, listings, measured) in enumerate(self.families):
            if number in sums:
                listings = sums[number].listings
            columns = {_cell_name(axis.key): axis.cells_in(batch).astype(np.int32) for axis in axes}
            for column in listings:
                values = decoded(evaluate(column_key(column), batch))
                columns[_value_name(column)] = level_values(without_nan(values))
            sums.add(number, _Tally(listings, (pa.table(columns | {_WEIGHT: weights}),)).merged())
            for expression in measured:
                x = as_numbers(evaluate(expression, batch))
                sums.add(expression, Largest(np.array([-x.min(), x.max()])))


def _measured(family: Family) -> list[Expression]:
    """Return the keys of the family's curves, and if it has any, its lines."""
    keys = [key for key, axis in family.axes.items() if isinstance(axis, BandAxis) and axis.span]
    return [*keys, *(line.amount for part in family.parts for line in part.lines)] if keys else []


@dataclass(frozen=True)
class CellWeights:
    """The weights of some rows, by their cells on each axis of a family."""

    cells: Mapping[Expression, Array]  # by key; UNSEEN for a level that counts as the base
    weights: Array
    reach: Mapping[Line, float]  # the largest size of each line, in a family with curves


def weighed(
    record: Record, families: Sequence[Family], exposure: Expression | None, choice: RowChoice
) -> list[tuple[Family, CellWeights]]:
    """Return each family with those columns listed that can be, and with its weights, from one pass.

    A row's weight is the fit's, times the exposure.
    """
    with open_rows(record, choice, needs_response=False) as rows:
        empty = empty_batch(rows.types)
        counted = []
        for family in families:
            listings = {name: rule for name, rule in family.listings.items() if _can_be_listed(name, empty)}
            keys = dict.fromkeys(key for part in family.parts for key in family.keys_of(part))
            counted.append(_Counted([family.axes[key] for key in keys], listings, _measured(family)))
        sums = rows.reduce([_WeightAdder(counted, exposure)], "rating table")
    return [_with_weights(family, sums[number].merged(), sums) for number, family in enumerate(families)]


def _can_be_listed(column: str, empty: pa.RecordBatch) -> bool:
    """Return whether the column has labels or numbers, and so is neither a boolean nor a time."""
    kind = decoded(evaluate(column_key(column), empty)).type
    return is_text(kind) or (is_number(kind) and not pa.types.is_boolean(kind))


def _with_weights(family: Family, tally: _Tally, sums: Sums) -> tuple[Family, CellWeights]:
    """Return the family as the data has shown it, and its weights."""
    (table,) = tally.tables
    values = {column: table[_value_name(column)].combine_chunks() for column in tally.listings}
    listed = family.listing({column: of_column.unique() for column, of_column in values.items()})
    axes = dict(listed.axes)
    cells = {}
    for key in {key for part in listed.parts for key in listed.keys_of(part)}:
        axis = axes[key]
        if axis is not family.axes.get(key):
            cells[key] = axis.cells_of(values[str(key.column)])
            continue
        cells[key] = table[_cell_name(key)].to_numpy()
        if isinstance(axis, BandAxis) and axis.span:
            minus_least, greatest = sums[key].value
            axes[key] = axis.reaching(-minus_least, greatest)
    lines = (line for part in family.parts for line in part.lines)
    reach = {line: sums[line.amount].value.max() for line in lines if line.amount in sums}
    return replace(listed, axes=axes), CellWeights(cells, table[_WEIGHT].to_numpy(), reach)
