"""The one encoder: Arrow batches to blocks, for fitting and for prediction alike.

It decides which rows of a batch are used, and `block_builder` then makes their columns.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.block_builder import BlockBuilder, Predictors, Tally
from talglm.data.encode.keys import Folds, Segment
from talglm.data.encode.row_filter import finite, incomplete, require
from talglm.data.encode.sparse_columns import NONE_PACKED, PACKED, PACKED_TYPE, SparseColumns
from talglm.data.source import Chunk, Types, batch_rows
from talglm.data.surveys.seen_values import group_numbers, group_values
from talglm.errors import DataError
from talglm.families.base import Family
from talglm.formula.coding.column_runs import Column, ColumnRun
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import UNSEEN, label
from talglm.formula.notation.terms import term_name
from talglm.formula.notation.variables import Variable
from talglm.kernels.block import Block

SharedPredictors = dict[bytes, Predictors]
"""The predictors that were last built from one batch, by which of its rows they are for."""

_VECTORS = 4  # that a counted row has beside its predictors: its response, weight, count and share
_FLOAT_BYTES = 8
_CODE_BYTES = 2  # of the column that a row fills in a run
_LEVEL_BYTES = 4  # of a row's level in a grouping
_INEXACT_IN_FLOAT64 = (pa.types.is_float16, pa.types.is_float32, pa.types.is_decimal)


@dataclass(frozen=True)
class Encoder:
    """Turns batches of rows into one model's blocks."""

    encoding: Encoding
    family: Family
    types: Mapping[str, pa.DataType]  # of the columns that it reads
    unseen: str = "raise"  # what a level that the fit did not see does; or "nan", or "base"
    swept: frozenset[str] = frozenset()  # columns that a whole pass has found no NaN or infinity in
    compares_exactly: bool = True  # False for models of format 1
    compiled: bool = False  # small jobs do not wait for the compiler
    segment: Segment | None = None  # a quick way to the rows that its filter keeps
    folds: Folds | None = None
    sparse: SparseColumns = NONE_PACKED  # those that it reads from the packed column

    def reading_packed(self, sparse: SparseColumns) -> "Encoder":
        """Return the encoder that reads these columns packed. One that an option names is read alone too."""
        if not sparse.names:
            return self
        of_roles = {column for role in self.encoding.spec.roles.values() for column in role.columns}
        only_packed = set(sparse.names) - of_roles
        types = {name: kind for name, kind in self.types.items() if name not in only_packed}
        return replace(self, types={**types, PACKED: PACKED_TYPE}, sparse=sparse)

    @cached_property
    def _sparse_at(self) -> Array:
        """The place in the design of each of the packed columns."""
        alone = (run for run in self.encoding.dense_runs if len(run.numeric) == 1)
        place_of = {run.numeric[0].variable.expression.column: run.start for run in alone}
        return np.array([place_of[name] for name in self.sparse.names], np.intp)

    @cached_property
    def _dense_runs(self) -> list[ColumnRun]:
        """The runs that a block holds as dense columns."""
        sparse_at = set(self._sparse_at.tolist())
        return [run for run in self.encoding.dense_runs if run.start not in sparse_at]

    @cached_property
    def _required(self) -> list[Expression]:
        """The expressions for which a row needs a value, but for the packed columns."""
        packed = set(self.sparse.names)
        return [each for each in self.encoding.spec.expressions() if each.column not in packed]

    @cached_property
    def dense_at(self) -> Array:
        """The place in the design of each of a block's dense columns."""
        return np.array([run.start for run in self._dense_runs], np.intp)

    @property
    def width(self) -> int:
        """The number of columns of the fixed effects."""
        return self.encoding.width

    @cached_property
    def design(self) -> Hashable:
        """A key that is the same for encoders that make the same columns, whatever their responses."""
        encoding = self.encoding
        formula = encoding.spec.formula
        labels = tuple(
            tuple(levels.labels) for levels in map(encoding.levels_of, formula.predictors) if levels
        )
        learnt = repr([variable.expression.learnt for variable in formula.predictors])
        groups = id(self) if formula.groups else None  # their levels may be too many to compare
        condition = encoding.spec.roles.get("filter")
        return formula.terms, labels, learnt, groups, encoding.has_intercept_column, condition

    @property
    def shares_out_counts(self) -> bool:
        """Whether each row's count is shared out among folds, so that the row may be in all of them."""
        return self.folds is not None and self.folds.is_by_row and "freq_weights" in self.encoding.spec.roles

    @property
    def _copies(self) -> int:
        """How many blocks may hold one row."""
        return self.folds.count if self.folds and self.shares_out_counts else 1

    @property
    def row_bytes(self) -> int:
        """The memory that one row takes once it is encoded."""
        encoding = self.encoding
        spec = encoding.spec
        # The response, a vector for each role, and one more for a second clustering.
        n_floats = 1 + len(set(spec.roles) - {"filter"}) + len(spec.clusterings[1:])
        n_floats += sum(bool(run.numeric) for run in self._dense_runs)  # the intercept is not stored
        if any(run.numeric for run in encoding.factor_runs):
            n_floats += len(encoding.factor_runs)
        n_floats += sum(len(group.effects) for group in encoding.groups if not group.has_only_intercept)
        integer_bytes = _CODE_BYTES * len(encoding.factor_runs) + _LEVEL_BYTES * len(encoding.groups)
        return self._copies * (_FLOAT_BYTES * n_floats + integer_bytes + self.sparse.row_bytes)

    @cached_property
    def batch_rows(self) -> int:
        """The most rows to encode at once, which bounds the memory that encoding and the kernels take."""
        encoding = self.encoding
        # Each count is of vectors as long as the batch. A plain float64 column is used where it lies.
        float_columns = (name for name, kind in self.types.items() if kind == pa.float64())
        plain = {(Column(Variable.column(name), name),) for name in float_columns}
        computed = sum(run.numeric not in plain for run in self._dense_runs) + len(encoding.factor_runs)
        computed += self.sparse.row_bytes // _FLOAT_BYTES
        derivatives = 4 * self.family.n_parameters + self.family.n_predictors**2
        effect_counts = (len(group.correlation_sets) for group in encoding.groups)
        effect_products = sum(count * (count + len(encoding.dense_runs)) for count in effect_counts)
        copied = (self._copies - 1) * (len(encoding.runs) + _VECTORS)
        return batch_rows(computed + derivatives + effect_products + copied)

    def batches(self, chunk: Chunk, also: Types | None = None) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield a chunk's rows in batches that are small enough to encode, each after its place for messages.

        They have the model's columns, and those in `also`.
        """
        for place, batch in chunk.batches({**(also or {}), **self.types}):
            for start in range(0, batch.num_rows, self.batch_rows):
                yield place, batch.slice(start, self.batch_rows)

    def encode(
        self, place: str, batch: pa.RecordBatch, shared: SharedPredictors | None = None
    ) -> tuple[Block, Array]:
        """Return the block, and a mask of the batch's rows that are in it. The filter is the caller's job.

        Encoders with one `design` may pass the same `shared` for a batch, to build its predictors once.
        """
        try:
            return self._encode(batch, {} if shared is None else shared)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None

    def with_predictors(self, block: Block, batch: pa.RecordBatch) -> Block:
        """Return the block's rows, offsets and levels of groups, with the predictors that the batch gives."""
        builder = self._builder(batch, {})
        dense, codes, values, sparse, _ = builder.predictors(self._dense_runs, self._sparse_at)
        groups = builder.group_rows([group.levels for group in block.groups])
        return replace(block, dense=dense, codes=codes, values=values, sparse=sparse, groups=groups)

    def _builder(self, batch: pa.RecordBatch, tally: Tally) -> BlockBuilder:
        return BlockBuilder(self.encoding, batch, tally, unseen=self.unseen, compiled=self.compiled)

    def _encode(self, batch: pa.RecordBatch, shared: SharedPredictors) -> tuple[Block, Array]:
        """Choose the rows, in the three steps that define the rows of a fit, and then build their columns."""
        if not self.compares_exactly:
            batch = _in_float64(batch)
        tally: Tally = {}
        batch, kept = self._complete_rows(batch, tally)
        batch = _narrowed(batch, kept, self._has_weight(batch))
        group_levels = [self._group_levels(group, batch, tally) for group in self.encoding.groups]
        is_known = self._has_known_levels(batch, group_levels)
        if not is_known.all():
            batch = _narrowed(batch, kept, is_known)
            group_levels = [levels[is_known] for levels in group_levels]
            tally["without effect", ""] = len(is_known) - batch.num_rows

        rows = np.packbits(kept).tobytes()
        if rows not in shared:
            shared.clear()
            shared[rows] = self._builder(batch, {}).predictors(self._dense_runs, self._sparse_at)
        predictors = shared[rows]
        block = self._builder(batch, tally | predictors.tally).block(self.family, predictors, group_levels)
        return block, kept

    def _complete_rows(self, batch: pa.RecordBatch, tally: Tally) -> tuple[pa.RecordBatch, Array]:
        """Return the rows that lack no value, and a mask of them. The tally counts the others."""
        spec = self.encoding.spec
        batch, missing = incomplete(batch, self._required, self.swept)
        is_dropped, counts = self.sparse.missing(batch)
        for name, rows in missing.items():
            counts[name] = int(rows.sum())
            is_dropped |= rows
        for name, count in counts.items():
            if spec.missing == "raise":
                what = f"column {name!r}" if name in spec.columns else name
                raise DataError(f"{what} has missing values. Fill them in, or allow missing='drop'.")
            tally["missing", name] = count
        tally["dropped", ""] = int(is_dropped.sum())
        kept = ~is_dropped
        if counts:
            batch = batch.filter(kept)
        return batch, kept

    def _has_weight(self, batch: pa.RecordBatch) -> Array:
        """Return, for each row, whether its weights are positive."""
        has_weight = np.ones(batch.num_rows, bool)
        roles = self.encoding.spec.roles
        for role in ("weights", "freq_weights"):
            if role in roles:
                values = finite(roles[role], batch)
                require(values >= 0, roles[role], values, batch, f"is negative, and {role} cannot be")
                has_weight &= values > 0
        return has_weight

    def _group_levels(self, group: Group, batch: pa.RecordBatch, tally: Tally) -> Array:
        """Return each row's level. An unseen one has a random effect of zero, but no absorbed effect."""
        levels = group_numbers(group.variables, batch, group.levels)
        if not group.is_absorbed or self.unseen == "nan" or levels.min(initial=0) != UNSEEN:
            return levels
        if self.unseen == "base":
            return np.maximum(levels, 0)
        without_effect = batch.filter(levels == UNSEEN)
        self._require_dropped(group, without_effect)
        tally["dropped level", group.name] = len(without_effect)
        return levels

    def _require_dropped(self, group: Group, rows: pa.RecordBatch) -> None:
        """Refuse any row whose level the fit did not see. Those that it dropped are left out again."""
        absorption = self.encoding.absorption
        dropped = absorption.dropped.get(term_name(group.variables)) if absorption else None
        new = group_values(group.variables, rows)
        if dropped is not None:
            new = new.filter(group_numbers(group.variables, rows, dropped) == UNSEEN)
        if len(new):
            # A model of format 2 counts the rows that it dropped, but does not list their levels.
            is_unsure = absorption and not absorption.dropped and absorption.singletons + absorption.perfect
            or_dropped = ", or dropped it as alone or as fitted perfectly" if is_unsure else ""
            raise DataError(
                f"{group.name} has the level {label(new[0].as_py())!r}, for which the model has no effect: "
                f"the fit did not see it{or_dropped}. Choose unseen='nan' or unseen='base'."
            )

    def _has_known_levels(self, batch: pa.RecordBatch, group_levels: list[Array]) -> Array:
        """Return, for each row, whether the model has an effect for all its levels, or a stand-in."""
        is_known = np.ones(batch.num_rows, bool)
        formula = self.encoding.spec.formula
        for numbers in group_levels[: len(formula.absorbed)]:
            is_known &= numbers != UNSEEN
        if self.unseen == "nan":
            for variable in formula.predictors:
                levels = self.encoding.levels_of(variable)
                if levels:
                    is_known &= levels.numbers(evaluate(variable.expression, batch)) != UNSEEN
        return is_known


def _narrowed(batch: pa.RecordBatch, kept: Array, stays: Array) -> pa.RecordBatch:
    """Return the batch's rows that stay, and strike the others from `kept`, in place.

    `kept` is a mask of the original rows, and the batch holds just those.
    """
    if stays.all():
        return batch
    kept[np.flatnonzero(kept)[~stays]] = False
    return batch.filter(stays)


def _in_float64(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch with narrow floats and decimals as float64, as models of format 1 were fitted.

    A float32 of 0.3 is then a little more than 0.3.
    """
    columns = []
    for column in batch.columns:
        is_cast = any(is_kind(column.type) for is_kind in _INEXACT_IN_FLOAT64)
        columns.append(column.cast(pa.float64(), safe=False) if is_cast else column)
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)
