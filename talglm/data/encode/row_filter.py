"""Decides which rows of a batch are used: the filter, and the rule for missing values."""

import math
from collections.abc import Container, Iterable

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.errors import DataError
from talglm.formula.expressions.evaluator import evaluate, truth
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import (
    as_numbers,
    computable,
    decoded,
    has_infinity,
    is_time,
    without_nan,
)
from talglm.formula.spec import Spec


def filtered(spec: Spec, batch: pa.RecordBatch) -> pa.RecordBatch:
    if (
        "filter" not in spec.roles
        or (kept := truth(spec.roles["filter"], batch)).true_count == batch.num_rows
    ):
        return batch
    return batch.filter(kept)


def missing_values(
    batch: pa.RecordBatch, columns: Iterable[str], swept: Container[str] = ()
) -> dict[str, Array]:
    """For each column that lacks values, the rows. Those already `swept` are searched only for nulls."""
    found = {}
    for name in columns:
        column = batch.column(name)
        if name not in swept and is_time(value_type(column.type)) and has_infinity(decoded(column)):
            raise _infinite(name)
        if pa.types.is_floating(column.type) and name not in swept:
            values = computable(column).to_numpy(zero_copy_only=False)
            # The quickest sweep that no NaN or infinity survives. Written with @, it would hold the GIL.
            if math.isfinite(np.dot(values, values)):
                continue
            if np.isinf(values).any():
                raise _infinite(name)
            if (rows := np.isnan(values)).any():
                found[name] = rows
        elif column.null_count:
            found[name] = column.is_null().to_numpy(zero_copy_only=False)
    return found


def incomplete(
    batch: pa.RecordBatch, expressions: Iterable[Expression], swept: Container[str] = ()
) -> tuple[pa.RecordBatch, dict[str, Array]]:
    """The rows that lack a value, by column or by expression; and the batch to evaluate the others on."""
    expressions = list(expressions)
    required = dict.fromkeys(c for each in expressions if not each.decides_missing for c in each.columns)
    missing = missing_values(batch, required, swept)
    for expression in (each for each in expressions if each.decides_missing):
        for name in missing_values(batch, expression.columns):  # NaN is left to mean a fault of arithmetic
            batch = batch.set_column(
                batch.schema.get_field_index(name), name, without_nan(batch.column(name))
            )
        if (values := evaluate(expression, batch)).null_count:
            missing[expression.text] = values.is_null().to_numpy(zero_copy_only=False)
    return batch, missing


def _infinite(name: str) -> DataError:
    return DataError(f"column {name!r} holds infinity. Filter those rows out, or make them null.")


def finite(expression: Expression, batch: pa.RecordBatch) -> Array:
    """The expression's values, on rows whose columns are all present and finite."""
    values = as_numbers(evaluate(expression, batch))
    if expression.column is None:
        require(np.isfinite(values), expression, values, batch, "is not a finite number")
    return values


def require(valid: Array, expression: Expression, values: Array, batch: pa.RecordBatch, fault: str) -> None:
    """Refuse the first row that is not valid, showing the values that made it."""
    if valid.all():
        return
    row = int(np.argmin(valid))
    inputs = ", ".join(f"{name} = {batch.column(name)[row].as_py()!r}" for name in expression.columns)
    where = f" where {inputs}" if inputs and expression.column is None else ""
    raise DataError(
        f"{expression.as_typed} has the value {values[row]:.10g}{where}, which {fault}. "
        "Mend or filter out such rows."
    )
