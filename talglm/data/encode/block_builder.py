"""Builds a block of numbers from rows that have already been chosen, and that lack no value."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.row_filter import finite, require
from talglm.data.encode.sparse_columns import unpacked
from talglm.errors import DataError
from talglm.families.base import Family
from talglm.formula.coding.bases import Spline
from talglm.formula.coding.column_runs import ColumnRun
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.levels import UNSEEN, label, level_values
from talglm.formula.notation.variables import Variable
from talglm.kernels.block import Block, GroupRows
from talglm.kernels.columns import Columns, expanded, ones
from talglm.kernels.entries import entry_counts, looked_up

Tally = dict[tuple[str, str], Array | int]
"""Counts of rows, by what was counted and of which variable: ("missing", "age"), or ("levels", "region")."""


class Predictors(NamedTuple):
    """The fixed effects' part of a block. Models with one design and the same rows share it."""

    dense: Columns  # dense runs by rows
    codes: Array  # factor runs by rows: the column that each row fills
    values: Array  # what it fills that column with; empty if that is always 1
    sparse: Any  # rows by the design's columns, as CSR; or None
    tally: Tally  # the rows of each level, and those beyond a spline's boundary


class BlockBuilder:
    """Builds one block from one batch, evaluating each variable once."""

    def __init__(
        self, encoding: Encoding, batch: pa.RecordBatch, tally: Tally, *, unseen: str, compiled: bool
    ) -> None:
        """Start a block whose counts are added to `tally`. `unseen` and `compiled` are the `Encoder`'s."""
        self._encoding = encoding
        self._batch = batch
        self._n_rows = batch.num_rows
        self._tally = tally
        self._unseen = unseen
        self._compiled = compiled
        self._evaluated: dict[Variable, Array] = {}
        self._looked_up: dict[Variable, tuple[Array, Array]] = {}

    def predictors(self, dense_runs: Sequence[ColumnRun], sparse_at: Array) -> Predictors:
        """Return the columns of the fixed effects. `sparse_at` has the place of each one that is packed."""
        dense = Columns([self._product(run) for run in dense_runs], self._n_rows)
        sparse = unpacked(self._batch, sparse_at, self._encoding.width) if len(sparse_at) else None
        runs = self._encoding.factor_runs
        has_values = any(run.numeric for run in runs)
        codes = np.empty((len(runs), self._n_rows), np.uint16)
        values = np.empty((len(runs) if has_values else 0, self._n_rows))
        for number, run in enumerate(runs):
            codes[number] = self._codes(run, self._encoding.width)
            if has_values:
                values[number] = self._product(run)
        return Predictors(dense, codes, values, sparse, self._tally)

    def block(self, family: Family, predictors: Predictors, group_levels: list[Array]) -> Block:
        """Return the whole block, given its predictors and each row's level of every grouping."""
        weight = self._role("weights")
        frequency = self._role("freq_weights")
        if frequency is not None:
            weight = frequency if weight is None else weight * frequency
        keys = [_cluster_keys(evaluate(ids, self._batch)) for ids in self._encoding.spec.clusterings]
        groups = self.group_rows(group_levels)
        return Block(
            self._response(family),
            predictors.dense,
            predictors.codes,
            predictors.values,
            weight=weight,
            frequency=frequency,
            offset=self._offset(),
            clusters=np.array(keys) if keys else None,
            groups=groups,
            tally=self._tally,
            sparse=predictors.sparse,
        )

    def group_rows(self, group_levels: list[Array]) -> tuple[GroupRows, ...]:
        """Return, for each grouping, the rows' levels together with what multiplies their effects."""
        pairs = zip(group_levels, self._encoding.groups, strict=True)
        return tuple(GroupRows(levels, self._effect_values(group)) for levels, group in pairs)

    def _effect_values(self, group: Group) -> Array:
        """Return a grouping's own design, as effects by rows. It is empty for an intercept alone."""
        if group.has_only_intercept:
            return np.empty((0, self._n_rows))
        spare = len(group.correlation_sets)  # a last row, into which base levels write
        values = np.zeros((spare + 1, self._n_rows))
        for run in group.runs:
            values[self._codes(run, spare), np.arange(self._n_rows)] = self._product(run)
        return values[:-1].copy()

    def _role(self, role: str) -> Array | None:
        expression = self._encoding.spec.roles.get(role)
        return None if expression is None else finite(expression, self._batch)

    def _offset(self) -> Array | None:
        """Return offset + log(exposure), or None if the model has neither."""
        offset = self._role("offset")
        exposure = self._role("exposure")
        if exposure is None:
            return offset
        spec = self._encoding.spec
        # In a prediction, no exposure simply means no events.
        is_predicting = spec.formula.response is None
        is_valid = exposure >= 0 if is_predicting else exposure > 0
        require(is_valid, spec.roles["exposure"], exposure, self._batch, "cannot be an exposure")
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(exposure) + (0.0 if offset is None else offset))

    def _response(self, family: Family) -> Array:
        """Return the response as numbers: a class's number for a factor, and zeros in a prediction."""
        response = self._encoding.spec.formula.response
        if response is None:
            return np.zeros(self._n_rows)
        if response.name in self._encoding.factors:
            numbers, entries = self._levels(response, None)
            return numbers.astype(np.float64).take(entries)
        y = finite(response.expression, self._batch)
        fault = f"is outside the {family.name} family's range ({family.support})"
        require(family.accepts(y), response.expression, y, self._batch, fault)
        return y

    def _product(self, run: ColumnRun) -> Array:
        """Return the product of a run's numeric columns in each row, which is 1 if it has none."""
        multiplicands = []
        for column in run.numeric:
            if column.variable not in self._evaluated:
                self._evaluated[column.variable] = self._numbers(column.variable)
            multiplicands.append(self._evaluated[column.variable][column.number or 0])
        return reduce(np.multiply, multiplicands) if multiplicands else ones(self._n_rows)

    def _numbers(self, variable: Variable) -> Array:
        """Return a number, a basis or a factor's contrasts, as an array of columns by rows."""
        if variable.contrasts != "treatment":
            numbers, entries = self._levels(variable, 0)
            return self._encoding.contrasts[variable].take(numbers.take(entries), axis=1)
        if variable.is_tensor:
            x = np.array([finite(argument, self._batch) for argument in variable.expression.arguments])
        else:
            x = finite(variable.expression, self._batch)
        if not variable.is_basis:
            return x[None]
        basis = self._encoding.bases[variable]
        if variable.expression.function == "bs" and isinstance(basis, Spline):
            is_beyond = (x < basis.breaks[0]) | (x > basis.breaks[-1])
            self._tally["beyond", variable.name] = int(is_beyond.sum())
        return expanded(basis, x, self._compiled)

    def _levels(self, variable: Variable, base: int | None) -> tuple[Array, Array]:
        """Return a factor as a dictionary: the level number of each entry, and each row's entry.

        `base` is the level that may stand in for an unseen one. A response has none.
        """
        if variable in self._looked_up:
            return self._looked_up[variable]
        levels = self._encoding.levels_of(variable)
        assert levels
        values = evaluate(variable.expression, self._batch)
        if values.null_count:
            raise DataError(f"{variable.name} has no value in some rows, although its columns have.")
        values = values.dictionary_encode()
        numbers = levels.numbers(values.dictionary)
        entries = np.asarray(values.indices)
        counts = entry_counts(entries, len(numbers), self._compiled)
        is_unseen = numbers == UNSEEN
        if counts[is_unseen].any() and (self._unseen != "base" or base is None):
            first_unseen = values[int(is_unseen[entries].argmax())].as_py()
            raise DataError(
                f"{variable.name} has the level {label(first_unseen)!r}, which the model has not seen. In a "
                "prediction, choose unseen='nan' or unseen='base'."
            )
        numbers[is_unseen] = base or 0
        self._tally["levels", variable.name] = np.bincount(numbers, counts, len(levels))
        self._looked_up[variable] = numbers, entries
        return numbers, entries

    def _codes(self, run: ColumnRun, spare: int) -> Array:
        """Return the column that each row fills, or `spare` if one of its levels is a base.

        The column is start + Σ position × stride, over the run's factors. A base level adds `spare` instead,
        which is past the last column, so the sum is capped there.
        """
        parts = []
        start = run.start
        stride = 1
        for coding in run.codings:
            table = np.where(coding.positions < 0, spare, start + coding.positions * stride)
            numbers, entries = self._levels(coding.variable, coding.base)
            parts.append(looked_up(table[numbers].astype(np.uint16), entries, self._compiled))
            start = 0  # the first table has it, which saves a sweep of the rows
            stride *= coding.width
        if len(parts) == 1:
            return np.asarray(parts[0])
        return np.asarray(np.minimum(sum(parts, np.int32(start)), spare))


def _cluster_keys(values: pa.Array) -> Array:
    """Return a 64-bit hash of each value, so that clusters need no survey.

    Among a million clusters, two collide about once in 10⁷ fits.
    """
    if isinstance(values, pa.DictionaryArray):
        return np.asarray(_cluster_keys(values.dictionary)[values.indices.to_numpy()])
    return np.asarray(pd.util.hash_array(level_values(values).to_numpy(zero_copy_only=False))).view(np.int64)
