"""The one encoder: Arrow batches to blocks, for fitting and for prediction alike."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.keys import Folds, Segment
from talglm.data.encode.row_filter import finite, incomplete, require
from talglm.data.source import Chunk, Types, batch_rows
from talglm.data.surveys.level_scan import group_values
from talglm.errors import DataError
from talglm.families.base import Family
from talglm.formula.coding.bases import Spline
from talglm.formula.coding.column_runs import Column, ColumnRun
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.levels import UNSEEN, label, level_values
from talglm.formula.notation.terms import term_name
from talglm.formula.notation.variables import Variable
from talglm.kernels.block import Block, GroupRows
from talglm.kernels.columns import Columns, expanded, ones

Tally = dict[tuple[str, str], Array | int]
Designs = dict[bytes, tuple[Columns, Array, Array, Tally]]
"""The predictors of one batch, by which of its rows they are for."""
_VECTORS = 4  # that a counted row has beside its predictors: its response, weight, count and share
_ROUNDED = (pa.types.is_float16, pa.types.is_float32, pa.types.is_decimal)


@dataclass(frozen=True)
class Encoder:
    encoding: Encoding
    family: Family
    types: Mapping[str, pa.DataType]
    unseen: str = "raise"
    swept: frozenset[str] = frozenset()  # columns that a whole pass has found no NaN or infinity in
    compares_exactly: bool = True
    compiled: bool = False  # small jobs do not wait for the compiler
    segment: Segment | None = None  # a quick way to the rows that its filter keeps
    folds: Folds | None = None

    @cached_property
    def dense_at(self) -> Array:
        return np.array([run.start for run in self.encoding.dense_runs], np.intp)

    @cached_property
    def width(self) -> int:
        return sum(run.width for run in self.encoding.runs)

    @cached_property
    def design(self) -> Hashable:
        """The same for encoders of the same data that make the same columns, whatever their responses."""
        encoding, formula = self.encoding, self.encoding.spec.formula
        levels = tuple(tuple(each.labels) for v in formula.predictors if (each := encoding.levels_of(v)))
        learnt = repr([variable.expression.learnt for variable in formula.predictors])
        groups = id(self) if formula.groups else None  # whose levels may be millions
        return (
            formula.terms,
            levels,
            learnt,
            groups,
            encoding.has_intercept_column,
            encoding.spec.roles.get("filter"),
        )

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
        vectors = (
            1 + len(set(self.encoding.spec.roles) - {"filter"}) + len(self.encoding.spec.clusterings[1:])
        )
        values = len(self.encoding.factor_runs) * any(run.numeric for run in self.encoding.factor_runs)
        effects = sum(4 + 8 * len(g.effects) * (not g.has_only_intercept) for g in self.encoding.groups)
        return self._copies * (
            8 * (vectors + sum(bool(run.numeric) for run in self.encoding.dense_runs) + values)
            + 2 * len(self.encoding.factor_runs)
            + effects
        )

    @cached_property
    def batch_rows(self) -> int:
        """Plain float64 columns cost no memory to encode. Bound what the others and the kernels cost."""
        plain = {(Column(Variable.column(n), n),) for n, kind in self.types.items() if kind == pa.float64()}
        computed = sum(run.numeric not in plain for run in self.encoding.dense_runs) + len(
            self.encoding.factor_runs
        )
        channels = 4 * self.family.n_parameters + self.family.n_predictors**2
        effects = sum(
            len(g.correlation_sets) * (len(g.correlation_sets) + len(self.dense_at))
            for g in self.encoding.groups
        )
        copied = (self._copies - 1) * (len(self.encoding.runs) + _VECTORS)
        return batch_rows(computed + channels + effects + copied)

    def batches(self, chunk: Chunk, also: Types | None = None) -> Iterator[tuple[str, pa.RecordBatch]]:
        for place, batch in chunk.batches({**(also or {}), **self.types}):
            for start in range(0, batch.num_rows, self.batch_rows):
                yield place, batch.slice(start, self.batch_rows)

    def encode(
        self, place: str, batch: pa.RecordBatch, designs: Designs | None = None
    ) -> tuple[Block, Array]:
        """The block, and which rows of the batch are in it."""
        try:
            return self._encode(batch, Designs() if designs is None else designs)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None

    def _encode(self, batch: pa.RecordBatch, designs: Designs) -> tuple[Block, Array]:
        """Choose the rows, in the three steps that define the rows of a fit, and then build their columns."""
        batch = batch if self.compares_exactly else _in_float64(batch)
        tally = Tally()
        batch, kept = self._complete_rows(batch, tally)
        batch = _narrowed(batch, kept, self._has_weight(batch))
        levels = [self._group_levels(group, batch, tally) for group in self.encoding.groups]
        is_known = self._has_known_levels(batch, levels)
        if not is_known.all():
            batch, levels = _narrowed(batch, kept, is_known), [each[is_known] for each in levels]
            tally["without effect", ""] = len(is_known) - batch.num_rows
        key = np.packbits(kept).tobytes()
        if key not in designs:
            designs.clear()
            designs[key] = _BlockBuilder(self, batch, Tally()).predictors()
        dense, codes, values, seen = designs[key]
        return _BlockBuilder(self, batch, tally | seen).block(dense, codes, values, levels), kept

    def _complete_rows(self, batch: pa.RecordBatch, tally: Tally) -> tuple[pa.RecordBatch, Array]:
        """Return the rows that lack no value, and which they are. The tally counts the others."""
        spec = self.encoding.spec
        kept = np.ones(batch.num_rows, bool)
        batch, missing = incomplete(batch, spec.expressions(), self.swept)
        for name, rows in missing.items():
            if spec.missing == "raise":
                what = f"column {name!r}" if name in self.types else name
                raise DataError(f"{what} has missing values. Fill them in, or allow missing='drop'.")
            tally["missing", name] = int(rows.sum())
            kept &= ~rows
        tally["dropped", ""] = len(kept) - int(kept.sum())
        return batch.filter(kept) if missing else batch, kept

    def with_predictors(self, block: Block, batch: pa.RecordBatch) -> Block:
        """The same rows, offsets and groups, with the predictors that this batch gives them."""
        dense, codes, values, _ = (columns := _BlockBuilder(self, batch, Tally())).predictors()
        both = zip(block.groups, map(columns.group_values, self.encoding.groups), strict=True)
        groups = tuple(GroupRows(group.levels, own) for group, own in both)
        return replace(block, dense=dense, codes=codes, values=values, groups=groups)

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
        values = group_values(group.variables, batch)
        levels = group.levels.numbers(values)
        if not self.encoding.spec.formula.absorbed or self.unseen == "nan" or levels.min(initial=0) != UNSEEN:
            return levels
        if self.unseen == "base":
            return np.maximum(levels, 0)
        without_effect = values.filter(levels == UNSEEN)
        self._require_dropped(group, without_effect)
        tally["dropped level", group.name] = len(without_effect)
        return levels

    def _require_dropped(self, group: Group, values: pa.Array) -> None:
        """Refuse any of these levels that the fit did not see. Those that it dropped are left out again."""
        absorption = self.encoding.absorption
        dropped = absorption.dropped.get(term_name(group.variables)) if absorption else None
        new = values if dropped is None else values.filter(dropped.numbers(values) == UNSEEN)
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
        for numbers in group_levels if formula.absorbed else ():
            is_known &= numbers != UNSEEN
        for variable in formula.predictors if self.unseen == "nan" else ():
            levels = self.encoding.levels_of(variable)
            if levels:
                is_known &= levels.numbers(evaluate(variable.expression, batch)) != UNSEEN
        return is_known


def _narrowed(batch: pa.RecordBatch, kept: Array, stays: Array) -> pa.RecordBatch:
    """Return the rows that stay. The batch holds the `kept` rows, and the others are struck from those."""
    if stays.all():
        return batch
    kept[np.flatnonzero(kept)[~stays]] = False
    return batch.filter(stays)


def _in_float64(batch: pa.RecordBatch) -> pa.RecordBatch:
    """As models of format 1 were fitted: a float32 of 0.3 is then a little more than 0.3."""
    columns = [
        column.cast(pa.float64(), safe=False) if any(test(column.type) for test in _ROUNDED) else column
        for column in batch.columns
    ]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


class _BlockBuilder:
    """Builds one block from complete rows, evaluating each variable once."""

    def __init__(self, encoder: Encoder, batch: pa.RecordBatch, tally: Tally) -> None:
        self._encoder, self._encoding, self._batch, self._tally = encoder, encoder.encoding, batch, tally
        self._rows = batch.num_rows
        self._evaluated: dict[Variable, Array] = {}
        self._looked_up: dict[Variable, tuple[Array, Array]] = {}

    def predictors(self) -> tuple[Columns, Array, Array, Tally]:
        encoder = self._encoder
        dense = Columns([self._product(run) for run in encoder.encoding.dense_runs], self._rows)
        runs = encoder.encoding.factor_runs
        codes = np.empty((len(runs), self._rows), np.uint16)
        values = np.empty((len(runs) * any(run.numeric for run in runs), self._rows))
        for term, run in enumerate(runs):
            codes[term] = self._codes(run, encoder.width)
            if len(values):
                values[term] = self._product(run)
        return dense, codes, values, self._tally

    def block(self, dense: Columns, codes: Array, values: Array, levels: list[Array]) -> Block:
        weight, frequency = (self._role(role) for role in ("weights", "freq_weights"))
        if frequency is not None:
            weight = frequency if weight is None else weight * frequency
        keys = [_cluster_keys(evaluate(each, self._batch)) for each in self._encoding.spec.clusterings]
        clusters = np.array(keys) if keys else None
        groups = tuple(map(GroupRows, levels, map(self.group_values, self._encoding.groups)))
        y, offset = self._response(), self._offset()
        return Block(y, dense, codes, values, weight, frequency, offset, clusters, groups, tally=self._tally)

    def _role(self, role: str) -> Array | None:
        expression = self._encoding.spec.roles.get(role)
        return None if expression is None else (finite(expression, self._batch))

    def _offset(self) -> Array | None:
        offset, exposure = self._role("offset"), self._role("exposure")
        if exposure is None:
            return offset
        expression = self._encoding.spec.roles["exposure"]
        # In a prediction, no exposure simply means no events.
        is_predicting = self._encoding.spec.formula.response is None
        require(
            exposure >= 0 if is_predicting else exposure > 0,
            expression,
            exposure,
            self._batch,
            "cannot be an exposure",
        )
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(exposure) + (0.0 if offset is None else offset))

    def _response(self) -> Array:
        response, family = self._encoding.spec.formula.response, self._encoder.family
        if response is None:
            return np.zeros(self._rows)
        if response.name in self._encoding.factors:
            numbers, entries = self._levels(response, None)
            return numbers.astype(np.float64).take(entries)
        y = finite(response.expression, self._batch)
        fault = f"is outside the {family.name} family's range ({family.support})"
        require(family.accepts(y), response.expression, y, self._batch, fault)
        return y

    def _product(self, run: ColumnRun) -> Array:
        for variable in (column.variable for column in run.numeric):
            if variable not in self._evaluated:
                self._evaluated[variable] = self._numbers(variable)
        factors = [self._evaluated[column.variable][column.number or 0] for column in run.numeric]
        return reduce(np.multiply, factors) if factors else ones(self._rows)

    def _numbers(self, variable: Variable) -> Array:
        """Columns by rows."""
        if variable.contrasts != "treatment":
            numbers, entries = self._levels(variable, 0)
            return self._encoding.contrasts[variable].take(numbers.take(entries), axis=1)
        x = finite(variable.expression, self._batch)
        if not variable.is_basis:
            return x[None]
        basis = self._encoding.bases[variable]
        if variable.expression.function == "bs" and isinstance(basis, Spline):
            self._tally["beyond", variable.name] = int(((x < basis.breaks[0]) | (x > basis.breaks[-1])).sum())
        return expanded(basis, x, self._encoder.compiled)

    def _levels(self, variable: Variable, base: int | None) -> tuple[Array, Array]:
        """The level number of each entry of a dictionary, and each row's entry. A response has no `base`."""
        if variable in self._looked_up:
            return self._looked_up[variable]
        levels, values = self._encoding.levels_of(variable), evaluate(variable.expression, self._batch)
        assert levels
        if values.null_count:
            raise DataError(f"{variable.name} has no value in some rows, although its columns have.")
        values = values.dictionary_encode()
        numbers, entries = levels.numbers(values.dictionary), np.asarray(values.indices, np.intp)
        counts, is_unseen = np.bincount(entries, minlength=len(numbers)), numbers == UNSEEN
        if counts[is_unseen].any() and (self._encoder.unseen != "base" or base is None):
            raise DataError(
                f"{variable.name} has the level {label(values[int(is_unseen[entries].argmax())].as_py())!r}, "
                "which the model has not seen. In a prediction, choose unseen='nan' or unseen='base'."
            )
        numbers[is_unseen] = base or 0
        self._tally["levels", variable.name] = np.bincount(numbers, counts, len(levels))
        return self._looked_up.setdefault(variable, (numbers, entries))

    def _codes(self, run: ColumnRun, spare: int) -> Array:
        """The column that each row fills, or `spare` if one of its levels is a base."""
        parts, start, stride = [], run.start, 1
        for coding in run.codings:
            table = np.where(coding.positions < 0, spare, start + coding.positions * stride)
            numbers, entries = self._levels(coding.variable, coding.base)
            parts.append(table[numbers].take(entries))
            start, stride = 0, stride * coding.width
        return parts[0] if len(parts) == 1 else np.minimum(sum(parts, np.int32(start)), spare)

    def group_values(self, group: Group) -> Array:
        if group.has_only_intercept:
            return np.empty((0, self._rows))
        spare = len(group.correlation_sets)
        values = np.zeros((spare + 1, self._rows))
        for run in group.runs:
            values[self._codes(run, spare), np.arange(self._rows)] = self._product(run)
        return values[:-1].copy()


def _cluster_keys(values: pa.Array) -> Array:
    """A 64-bit hash of each value, so that clusters need no survey. A million collide once in 10⁷ fits."""
    if isinstance(values, pa.DictionaryArray):
        return np.asarray(_cluster_keys(values.dictionary)[values.indices.to_numpy()])
    return np.asarray(pd.util.hash_array(level_values(values).to_numpy(zero_copy_only=False))).view(np.int64)
